"""Implements `quietwork repair` for a workspace's three databases."""

import time
from pathlib import Path

from quietwork import Repair, StorageError
from quietwork.extension import (
    RUNS_SCHEMA,
    backup_time,
    is_damaged,
    move_aside,
    repair_file,
    run_in_thread,
)
from quietwork_server.state_folder import hold_lock, own_state_folder
from quietwork_workspace.agent import grants_file
from quietwork_workspace.notes.schema import SCHEMA as WORKSPACE
from quietwork_workspace.notes.search import full_text
from quietwork_workspace.runtime import build_runtime


async def repair_state(root: Path, done: list[Repair]) -> None:
    """Repair each damaged database, appending to `done` so that a later failure loses no report."""
    async with own_state_folder(root, brief=True) as state:
        await run_in_thread(lambda: _repair_each(state, root, done))


async def rebuild_index(root: Path) -> None:
    """Index the notes again. Findings and vectors come back when their tasks next run."""
    async with build_runtime(root, brief=True) as runtime:
        await runtime.index.sync()
        await full_text.catch_up(runtime.database)


def _repair_each(state: Path, root: Path, done: list[Repair]) -> None:
    with hold_lock(state / "checkpoints.db.lock", root), hold_lock(state / "runs.db.lock", root):
        _distrust_backup_grants(state)
        for name, schema in (("workspace.db", WORKSPACE), ("runs.db", RUNS_SCHEMA)):
            done += filter(None, [repair_file(state / name, schema)])
        if is_damaged(path := state / "checkpoints.db"):
            try:
                aside = move_aside(path, time.time())
            except OSError as error:
                raise StorageError(f"{path} cannot be moved: {error.strerror}.") from None
            lost = ("the progress of unfinished agent work", "what continuing tasks remembered")
            done.append(Repair(path, aside, None, lost))


def _distrust_backup_grants(state: Path) -> None:
    """If `grants.json` is missing, make every category ask again after the database is restored.

    Without that file, nothing shows which of the backup's grants have since been revoked.
    """
    path = state / "workspace.db"
    if (state / grants_file.NAME).exists() or not backup_time(path):
        return
    if not path.exists() or is_damaged(path, WORKSPACE):
        try:
            grants_file.mark_unknown(state)
        except OSError as error:
            raise StorageError(f"{path} cannot be repaired: {error.strerror}.") from None
