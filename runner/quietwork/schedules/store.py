"""What schedules ask of a store, and the rule by which one is changed there."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from datetime import datetime
from typing import Protocol, TypeAlias, TypeVar

from quietwork.errors import LimitReached
from quietwork.runs import transitions
from quietwork.runs.model import NewRun
from quietwork.runs.store import RunStore
from quietwork.schedules.model import Schedule

T = TypeVar("T")

MAX_SCHEDULES = 10_000

ScheduleChange: TypeAlias = Callable[
    [str, Schedule | None, bool], tuple[Schedule | None, Sequence[NewRun]]
]
"""From an id, what is stored under it, and whether one of its runs is unfinished, to what should
be stored and the runs to add. It is pure, and a store may call it on any thread."""


class Transaction(transitions.Transaction, Protocol):
    def read_schedules(self, ids: Sequence[str]) -> list[tuple[Schedule | None, bool]]:
        """Each, and whether one of its runs is live."""

    def put_schedule(self, schedule_id: str, schedule: Schedule | None) -> None: ...


class ScheduleStore(RunStore):
    @abstractmethod
    async def transact(self, rule: Callable[[Transaction], T]) -> T: ...

    @abstractmethod
    async def last_started(self, task: str) -> datetime | None: ...

    async def change_schedules(self, ids: Sequence[str], change: ScheduleChange) -> None:
        """A slot advances in the transaction that creates its run, so it fires only once."""
        await self.transact(lambda tx: _change_each(tx, ids, change))


def _change_each(tx: Transaction, ids: Sequence[str], change: ScheduleChange) -> None:
    for schedule_id, (stored, busy) in zip(ids, tx.read_schedules(ids), strict=True):
        schedule, runs = change(schedule_id, stored, stored is not None and busy)
        if not runs and schedule == stored:
            continue
        # One that is declared in code has no caller to refuse.
        if not stored and schedule and not schedule.declared and tx.has(MAX_SCHEDULES, "schedules"):
            raise LimitReached(f"the limit of {MAX_SCHEDULES:,} schedules is reached")
        tx.put_schedule(schedule_id, schedule)
        for new in runs:
            if new.state == "queued" and tx.has(transitions.MAX_QUEUED, "queued", new.task):
                new.state, new.cause = "skipped", "queue_full"
            transitions.create(tx, new)
