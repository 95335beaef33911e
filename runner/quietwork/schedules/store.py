"""What schedules ask of a store."""

from collections.abc import Callable, Sequence
from datetime import datetime
from typing import Protocol, TypeAlias

from quietwork.runs.store import NewRun, RunStore
from quietwork.schedules.model import Schedule

MOST_SCHEDULES = 10_000

ScheduleChange: TypeAlias = Callable[
    [str, Schedule | None, bool], tuple[Schedule | None, Sequence[NewRun]]
]
"""From an id, what is stored under it, and whether one of its runs is unfinished, to what should
be stored and the runs to add. It is pure, and a store may call it on any thread."""


class ScheduleStore(RunStore, Protocol):
    async def last_started(self, task: str) -> datetime | None: ...

    async def change_schedules(self, ids: Sequence[str], change: ScheduleChange) -> None:
        """Apply the change to each, and add the runs that it makes, in one transaction."""
