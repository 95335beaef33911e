"""The checks of `quietwork doctor` that apply to any runner: its store, schedules and health."""

from datetime import timedelta
from shutil import disk_usage
from typing import NamedTuple

from quietwork.extension import Database, Extension, run_in_thread

OVERDUE_AFTER = timedelta(minutes=2)
MIN_FREE_BYTES = 50_000_000


class Check(NamedTuple):
    name: str
    ok: bool
    message: str
    next_step: str = ""


async def check_runner(extension: Extension, database: Database | None = None) -> list[Check]:
    health = extension.runner.health()
    checks = [await _check_state(extension, database), _check_schedules(extension)]
    checks += [Check(w.code, False, w.message, w.next_step) for w in health.warnings]
    checks = [check for check in checks if check.name != "damage" or checks[0].ok]
    for task in health.tasks:
        if task.status == "error" or task.last_outcome == "failed":
            message = task.error or "Its last traversal failed."
            checks.append(Check(task.name, False, message, f"Run `quietwork why {task.name}`."))
    return checks


async def _check_state(extension: Extension, database: Database | None) -> Check:
    problems = await extension.verify_store() + (await database.verify() if database else [])
    if problems:
        return Check("state", False, " ".join(problems))
    if database is None or database.path is None:
        return Check("state", True, "The store is intact.")
    folder = database.path.parent
    if (await run_in_thread(lambda: disk_usage(folder).free)) < MIN_FREE_BYTES:
        return Check("state", False, f"The disk under {folder} is nearly full.", "Free some space.")
    return Check("state", True, f"The databases in {folder} are intact.")


def _check_schedules(extension: Extension) -> Check:
    now, schedules = extension.clock.now(), extension.all_schedules()
    active = [s for s in schedules if not s.paused and s.next_slot is not None]
    late = [s for s in active if s.next_slot and now - s.next_slot > OVERDUE_AFTER]
    overdue = [s.id for s in late if extension.has_task(s.task)]
    if extension.is_paused:
        return Check(
            "schedules", False, "All background work is paused.", "Run `quietwork resume`."
        )
    if overdue and not extension.is_on_request_only:
        return Check("schedules", False, f"Overdue: {_abbreviate(overdue)}.", "Restart the app.")
    if overdue:
        message = f"Overdue while the app is closed: {_abbreviate(overdue)}."
        return Check("schedules", True, message, "They catch up when `quietwork serve` next runs.")
    return Check("schedules", True, f"None of {len(schedules)} is overdue.")


def _abbreviate(names: list[str]) -> str:
    return ", ".join(names[:5]) + (f" and {len(names) - 5} more" if len(names) > 5 else "")
