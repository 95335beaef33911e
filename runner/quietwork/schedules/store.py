"""The interface that schedules need from a store, and the transaction that changes them."""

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
"""A pure function that decides how a schedule changes. A store may call it on any thread.

It takes the id, the stored schedule, and whether one of the schedule's runs is unfinished. It
returns the schedule to store and the runs to add.
"""


class Transaction(transitions.Transaction, Protocol):
    """A store's transaction, with the operations on schedules."""

    def read_schedules(self, ids: Sequence[str]) -> list[tuple[Schedule | None, bool]]:
        """Return each schedule, and whether one of its runs is unfinished."""

    def put_schedule(self, schedule_id: str, schedule: Schedule | None) -> None: ...


class ScheduleStore(RunStore):
    """A store of runs that also keeps schedules."""

    @abstractmethod
    async def transact(self, rule: Callable[[Transaction], T]) -> T: ...

    @abstractmethod
    async def last_started(self, task: str) -> datetime | None: ...

    async def change_schedules(self, ids: Sequence[str], change: ScheduleChange) -> None:
        """Apply `change` to each schedule, and add its runs in the same transaction.

        That is why a slot fires only once.
        """
        await self.transact(lambda tx: _change_each(tx, ids, change))


def _change_each(tx: Transaction, ids: Sequence[str], change: ScheduleChange) -> None:
    for schedule_id, (stored, busy) in zip(ids, tx.read_schedules(ids), strict=True):
        schedule, runs = change(schedule_id, stored, stored is not None and busy)
        if not runs and schedule == stored:
            continue
        # A schedule declared in code is exempt from the limit, as there is no caller to get the
        # error.
        if not stored and schedule and not schedule.declared and tx.has(MAX_SCHEDULES, "schedules"):
            raise LimitReached(f"the limit of {MAX_SCHEDULES:,} schedules is reached")
        tx.put_schedule(schedule_id, schedule)
        for new in runs:
            if new.state == "queued" and tx.has(transitions.MAX_QUEUED, "queued", new.task):
                new.state, new.cause = "skipped", "queue_full"
            transitions.create(tx, new)
