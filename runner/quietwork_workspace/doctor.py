"""Checks on a runtime. Each says what it found and, if that is bad, what to do."""

from datetime import timedelta
from pathlib import Path
from shutil import disk_usage
from typing import TYPE_CHECKING, NamedTuple

import anyio

from quietwork.bodies.calls import off_loop
from quietwork.errors import ExecutionFailed
from quietwork.stores.database import Database
from quietwork.wiring import Wiring

if TYPE_CHECKING:
    from quietwork_workspace.agent.sidecar import Sidecar

OVERDUE = timedelta(minutes=2)
LITTLE_SPACE = 50_000_000


class Check(NamedTuple):
    name: str
    ok: bool
    message: str
    next_step: str = ""


async def check_runner(wiring: Wiring, database: Database | None = None) -> list[Check]:
    health = wiring.health()
    checks = [await _check_state(wiring, database), _check_schedules(wiring)]
    checks += [Check(w.code, False, w.message, w.next_step) for w in health.warnings]
    checks = [check for check in checks if check.name != "damage" or checks[0].ok]
    for task in health.tasks:
        if task.status == "error" or task.last_outcome == "failed":
            message = task.error or "Its last traversal failed."
            checks.append(Check(task.name, False, message, f"Run `quietwork why {task.name}`."))
    return checks


async def _check_state(wiring: Wiring, database: Database | None) -> Check:
    problems = await wiring.store.verify() + (await database.verify() if database else [])
    if problems:
        return Check("state", False, " ".join(problems))
    if database is None or database.path is None:
        return Check("state", True, "The store is intact.")
    folder = database.path.parent
    if (await off_loop(lambda: disk_usage(folder).free)) < LITTLE_SPACE:
        return Check("state", False, f"The disk under {folder} is nearly full.", "Free some space.")
    return Check("state", True, f"The databases in {folder} are intact.")


def _check_schedules(wiring: Wiring) -> Check:
    now, schedules = wiring.clock.now(), list(wiring.scheduler.schedules.values())
    armed = [s for s in schedules if not s.paused and s.next_slot is not None]
    overdue = [s.id for s in armed if s.next_slot and now - s.next_slot > OVERDUE]
    overdue = [
        name for name in overdue if wiring.registry.runnable(wiring.scheduler.schedules[name].task)
    ]
    if wiring.paused:
        return Check(
            "schedules", False, "All background work is paused.", "Run `quietwork resume`."
        )
    if overdue and wiring.scheduler.firing:
        return Check("schedules", False, f"Overdue: {_some(overdue)}.", "Restart the app.")
    if overdue:
        message = f"Overdue while the app is closed: {_some(overdue)}."
        return Check("schedules", True, message, "They catch up when `quietwork serve` next runs.")
    return Check("schedules", True, f"None of {len(schedules)} is overdue.")


async def check_watcher(root: Path, *, running: bool | None) -> Check:
    """`running` is None where no watcher was started, and one is tried."""
    from quietwork_workspace.notes.index.watcher import watch

    trouble: list[str | None] = [None] if running else []
    if not running:
        with anyio.move_on_after(30) as scope:

            def heard(reason: str | None) -> None:
                trouble.append(reason)
                scope.cancel()

            await watch(root, lambda _: None, heard)
    if trouble and trouble[0] is None:
        return Check(
            "watcher", True, "It is watching." if running else "The folder can be watched."
        )
    reason = trouble[0] if trouble else "it did not start within 30 s"
    next_step = "Check that the folder is there. On Linux, raise fs.inotify.max_user_watches."
    return Check("watcher", False, f"The folder cannot be watched: {reason}", next_step)


async def check_sidecar(sidecar: "Sidecar", state: Path) -> Check:
    try:
        await sidecar.reach()
    except ExecutionFailed as error:
        return Check("sidecar", False, str(error), f"Read {state / 'sidecar.log'}.")
    return Check("sidecar", True, "It starts and answers.")


def _some(names: list[str]) -> str:
    return ", ".join(names[:5]) + (f" and {len(names) - 5} more" if len(names) > 5 else "")
