"""Prepares an attempt whose run, or whose children, were stored by an older version of the app."""

import asyncio
import json
from contextlib import suppress
from functools import partial

from quietwork.errors import QuietworkError
from quietwork.runs.claims import Claim
from quietwork.runs.model import fast_replace
from quietwork.runs.registry import TaskDefinition
from quietwork.runs.replay.history import History, StoredCall
from quietwork.runs.replay.writer import RunAccess
from quietwork.runs.storage_retry import StorageRetry
from quietwork.runs.versions import store_upgrade, upgraded
from quietwork.values.arguments import arguments_text, read_arguments
from quietwork.values.codec import plain_value

CHILDREN_AT_ONCE = 50


async def upgrade_run(
    claim: Claim, task: TaskDefinition, runs: RunAccess, retry_storage: StorageRetry
) -> bool:
    """Store its arguments in today's form, and return whether the claim is still valid.

    Raises `InvalidInput` if the run is incompatible.
    """
    run, version = claim.run, task.options.version
    text = await upgraded(task, run.version, claim.arguments, runs.clock)
    rule = partial(store_upgrade, run_id=run.id, serial=claim.serial, text=text, version=version)
    claim.arguments = text
    claim.run = fast_replace(claim.run, version=version, arguments=read_arguments(text))
    return await retry_storage(partial(runs.store.transact, rule))


async def match_upgraded_children(
    history: History, runs: RunAccess, retry_storage: StorageRetry
) -> None:
    """A parent spawns with today's arguments. Without this, it would spawn older children again."""
    tasks = {task.name: task for task in runs.registry.definitions() if task.options.upgrade}

    async def arguments_of(call: StoredCall) -> str | None:
        with suppress(QuietworkError):  # The child is incompatible, or gone.
            child = await retry_storage(partial(runs.get, json.loads(call.result)))
            text = arguments_text(child.arguments)
            return await upgraded(tasks[child.task], child.version, text, runs.clock)
        return None

    older = [
        call
        for call in (history.unclaimed() if tasks else ())
        if call.ending == "child" and not call.is_format_2 and call.site.name in tasks
        if call.detail.get("version", 1) < tasks[call.site.name].options.version
    ]
    for start in range(0, len(older), CHILDREN_AT_ONCE):
        some = older[start : start + CHILDREN_AT_ONCE]
        for call, text in zip(some, await asyncio.gather(*map(arguments_of, some)), strict=True):
            if text is not None:
                history.add_upgraded(call, plain_value(text))
