"""Task versions: upgrading the arguments of older runs, and releasing incompatible runs."""

import json
from contextlib import suppress
from functools import partial
from typing import Any

from quietwork.calling.calls import Call, needs_thread
from quietwork.clock import Clock
from quietwork.errors import InvalidInput, NotStorable, describe_failure
from quietwork.runs.model import INCOMPATIBLE
from quietwork.runs.registry import Registry, TaskDefinition
from quietwork.runs.store import RunStore
from quietwork.runs.transitions import Transaction
from quietwork.values.arguments import originals_in
from quietwork.values.codec import patched, plain_value

VERSION_SWITCH = "version:"
"""With a task's name after it, the name of the store's switch that has the task's last version."""


async def upgraded(task: TaskDefinition, version: int, text: str, clock: Clock) -> str:
    """Stored arguments in the form that the task takes now. Raises `InvalidInput` if none fits."""
    current, upgrade = task.options.version, task.options.upgrade
    if version > current:
        raise InvalidInput(f'it is of version {version}, and "{task.name}" is of version {current}')
    if upgrade is None or version == current:
        task.signature.load(text)
        return text
    work = partial(upgrade, version, _old_arguments(text))
    call = Call(work, threaded=needs_thread(upgrade), task=task.name)
    clock.track(call, may_hang=True)
    try:
        await call.ended()
    finally:
        call.cancel()
    if call.error is not None:
        reason = describe_failure(call.error).removeprefix("ExecutionFailed: ")
        raise InvalidInput(f"`upgrade` raised for version {version}: {reason}") from call.error
    try:
        return task.signature.dump(call.result)
    except InvalidInput as error:
        raise InvalidInput(f"what `upgrade` returned for version {version}: {error}") from None


def store_upgrade(tx: Transaction, run_id: str, serial: int, text: str, version: int) -> bool:
    """The transition that stores upgraded arguments. It returns whether the claim still holds."""
    if (row := tx.get(run_id)) is None or row["claims"] != serial:
        return False
    tx.update(row, {"arguments": text, "version": version}, quietly=row["state"] != "running")
    return True


async def task_registered(store: RunStore, registry: Registry, task: TaskDefinition) -> None:
    """Give the task's incompatible runs another try, and record its version for `connect`."""
    if store.blocked_counts().get((INCOMPATIBLE, task.name)):
        match = {"task": task.name, "cause": INCOMPATIBLE}
        changes = {"state": "queued", "cause": None, "error": None}
        await store.transact(lambda tx: tx.update_all(["queued"], match, changes))
    if registry.stored_versions.get(task.name, 1) != task.options.version:
        await store.set_switch(VERSION_SWITCH + task.name, task.options.version)


def _old_arguments(text: str) -> dict[str, Any]:
    """Plain JSON values, as the old annotations are gone, but with any stored time zone."""
    if (originals := originals_in(text)) is not None:
        return originals
    arguments: dict[str, Any] = plain_value(text)
    for name, patches in json.loads(text.partition("\n")[2] or "{}").items():
        with suppress(NotStorable):
            arguments[name] = patched(arguments[name], patches, name)
    return arguments
