"""`open_workspace`: the one place where a workspace's parts are wired and its tasks registered."""

import inspect
import logging
import os
import sqlite3
import uuid
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from datetime import timedelta
from functools import partial
from pathlib import Path
from typing import Any

import anyio

from quietwork import doctor
from quietwork.agent.world_agent import WorldAgent
from quietwork.background import in_background
from quietwork.config.loading import ConfigError
from quietwork.config.user import load_user_config
from quietwork.config.workspace import BUILT_IN_CATEGORIES, WorkspaceConfig, load_workspace_config
from quietwork.core.cadences import Every
from quietwork.core.calls import off_loop
from quietwork.core.clock import Clock
from quietwork.core.context import RunContext
from quietwork.core.errors import InvalidInput
from quietwork.database import Database
from quietwork.indexing import Indexing
from quietwork.ipc.callbacks import WorkspaceService
from quietwork.ipc.notes_control import WorkspaceControl
from quietwork.ipc.server import Server
from quietwork.logs import log_file, logging_to
from quietwork.notes import event_log, facts
from quietwork.notes.index import Index
from quietwork.notes.schema import SCHEMA
from quietwork.runner import TaskRunner, engine_of
from quietwork.state import existing_folder, owning

log = logging.getLogger(__name__)


class Workspace:
    """What the function named by `serve --app` is handed, before anything has started."""

    def __init__(self, root: Path, workspace_id: str, runner: TaskRunner) -> None:
        self.root, self.id, self.runner = root, workspace_id, runner


class Runtime:
    """An open workspace and its parts."""

    def __init__(
        self, workspace: Workspace, state: Path, database: Database, server: Server, *, brief: bool
    ) -> None:
        self.root, self.id, self.runner = workspace.root, workspace.id, workspace.runner
        self.state, self.database, self.server = state, database, server
        self._engine, self._brief = engine_of(self.runner), brief
        self.config: WorkspaceConfig
        self.index = Index(self.root, database, self._engine.clock)
        self.indexing = Indexing(self.runner, self.index, self._reload_config)
        collapse = Every("24h", initial_delay="1m", jitter_percent=10)
        self.runner.task("history_collapse", schedule=collapse)(self._collapse_history)
        self.agent = WorldAgent(
            self.runner,
            database,
            workspace_id=self.id,
            state=state,
            addresses=server.addresses_for_sidecar,
            refresh_index=self.indexing.refresh,
        )

    async def run_once(self, only: Sequence[str]) -> None:
        if self._engine.paused:
            raise InvalidInput("all background work is paused. Run `quietwork resume` first.")
        await self._reload_config()
        if not await self.agent.pass_over(only):
            await self.indexing.refresh()

    async def diagnose(self) -> list[doctor.Check]:
        return [
            *await doctor.check_runner(self._engine, self.database),
            self.server.check(),
            await doctor.check_watcher(
                self.root, running=None if self._brief else self.indexing.watching
            ),
            await doctor.check_sidecar(self.agent.sidecar, self.state),
        ]

    async def load_config(self) -> None:
        known = {*BUILT_IN_CATEGORIES, *self.agent.categories}
        # A command does not load the host's code, so it cannot know the host's categories.
        known |= set(await self.database.read(_host_categories))
        config = await off_loop(
            partial(load_workspace_config, self.root, known), self._engine.clock
        )
        if config != getattr(self, "config", None):
            self.config = config
            self.index.configure(config.dialect, config.ignore)
            await self.agent.configure(config)

    async def _reload_config(self) -> None:
        # A folder that has gone has not lost its settings.
        if not await off_loop(self.root.is_dir, self._engine.clock):
            return
        before = self.config
        try:
            await self.load_config()
        except ConfigError as error:
            next_step = "Fix it and save. The last good settings stay in force until then."
            self._engine.board.warn("config", str(error), next_step)
            return
        self._engine.board.clear("config")
        if self.config is not before and not self._brief:
            log.info("the config was reloaded")
            await self.agent.start_first_passes()

    async def _collapse_history(self, run: RunContext) -> dict[str, int]:
        cutoff = self._engine.clock.now() - timedelta(days=self.config.event_log_retention_days)
        removed = 0
        while some := await self.database.write(partial(event_log.collapse, older_than=cutoff)):
            run.progress(removed := removed + some)
        return {"removed": removed}


@asynccontextmanager
async def open_workspace(
    path: str | os.PathLike[str],
    *,
    brief: bool = False,
    app: Callable[[Workspace], Any] | None = None,
    clock: Clock | None = None,
) -> AsyncIterator[Runtime]:
    """With `brief`, nothing is watched and nothing runs but what is asked for."""
    root = await off_loop(partial(existing_folder, path))
    user = await off_loop(load_user_config)
    async with AsyncExitStack() as stack:
        state = await stack.enter_async_context(owning(root, brief=brief))
        stack.enter_context(logging_to(log_file(state)))
        runner = TaskRunner(state / "runs.db", clock=clock)
        engine = engine_of(runner)
        database = Database(state / "workspace.db", SCHEMA, engine.clock)
        await database.open()
        stack.push_async_callback(_shielded, database.close)
        workspace = Workspace(root, await database.write(_identify), runner)
        server = Server(state, transport=user.transport, brief=brief)
        runtime = Runtime(workspace, state, database, server, brief=brief)
        if app is not None and inspect.isawaitable(result := app(workspace)):
            await result
        await runtime.load_config()
        if brief:
            engine.only_on_request()
        # These end in reverse: the runner stops waiting, and then the sidecar finishes its step
        # while its callbacks are still answered.
        callbacks = WorkspaceService(runtime.agent.traversals, database, engine.clock)
        await server.start(WorkspaceControl(runtime, server.stop_requested), callbacks)
        stack.push_async_callback(_shielded, server.stop)
        await stack.enter_async_context(
            in_background("sidecar", runtime.agent.sidecar.serve, engine.board)
        )
        await stack.enter_async_context(runner)
        if not brief:
            await stack.enter_async_context(
                in_background("watcher", runtime.indexing.follow_the_disk, engine.board)
            )
            await runtime.agent.start_first_passes()
        await server.publish()
        stack.callback(server.unpublish)
        yield runtime


async def _shielded(close: Callable[[], Any]) -> None:
    with anyio.CancelScope(shield=True):
        await close()


def _identify(db: sqlite3.Connection) -> str:
    if facts.get(db, "id") is None:
        facts.put(db, "id", str(uuid.uuid4()))
    return str(facts.get(db, "id"))


def _host_categories(db: sqlite3.Connection) -> list[str]:
    return [name for (name,) in db.execute("SELECT name FROM categories")]
