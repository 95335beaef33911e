"""What runs ask of a store. Each write is atomic, and durable when it returns."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from datetime import datetime
from typing import TypeVar

from quietwork.runs import transitions
from quietwork.runs.admission import Capacity
from quietwork.runs.claims import (
    Claim,
    Claimed,
    Ending,
    Record,
    StepList,
    StepWrite,
    StoredStep,
    Written,
)
from quietwork.runs.model import LogEntry, NewRun, Run, RunFilter
from quietwork.runs.rows import run_of
from quietwork.subscriptions import yielding_to_loop

T = TypeVar("T")

# A store may change only this many runs in one `update_all`, so that it is never blocked for long.
UPDATE_BATCH = 500


class RunStore(ABC):
    """A failure of the store itself raises `StorageError`."""

    updates_in_batches = False

    def may_have_queued(self) -> bool:
        """Whether a claim could find anything."""
        return True

    def is_known_unfinished(self, run_id: str) -> bool:
        """True only if the run exists, and its end has not been announced yet."""
        return False

    @abstractmethod
    async def transact(self, rule: Callable[[transitions.Transaction], T]) -> T:
        """Apply a rule, and announce what it changed."""

    @abstractmethod
    async def claim(self, capacity: Capacity) -> Claimed:
        """Apply `transitions.start` to the first queued runs that fit the capacity."""

    @abstractmethod
    async def end(self, endings: Sequence[tuple[Claim, Ending]]) -> None:
        """Apply `transitions.end` to each, in order. Hooks are called in that order."""

    async def add(self, new: NewRun, *, group_limit: int) -> Run:
        return run_of(*await self.transact(lambda tx: transitions.add(tx, new, group_limit)))

    async def record(self, claim: Claim, record: Record) -> None:
        await self.transact(lambda tx: transitions.record(tx, claim.run.id, claim.serial, record))

    @abstractmethod
    def add_step(self, write: StepWrite, group_limit: int, then: Written) -> None:
        """Apply `transitions.add_step`, in order. A callback costs less than an asyncio task."""

    async def cancel(self, **match: str) -> tuple[int, Run | None]:
        """Cancel the runs with this `id`, `run_group` or `task`, or all.

        Return a count and the first.
        """
        count, first, has_more = 0, None, True
        while has_more:
            rows = await self.transact(lambda tx: transitions.cancel(tx, match))
            count, has_more = (
                count + len(rows),
                self.updates_in_batches and len(rows) >= UPDATE_BATCH,
            )
            first = first or (run_of(rows[0]) if rows else None)
            async for _ in yielding_to_loop(
                range(len(rows))
            ):  # Freeing all at once would block the loop.
                rows.pop()
        return count, first

    @abstractmethod
    def blocked_counts(self) -> Mapping[tuple[str, str], int]:
        """How many runs are `waiting`, `paused` or `incompatible`, by that word and by task.

        It does no I/O, and any thread may call it.
        """

    @abstractmethod
    async def set_switch(self, name: str, value: int | None) -> None:
        """Store a named number, or with None delete it. The listener is then given them all."""

    @abstractmethod
    async def get(self, run_id: str) -> Run | None: ...

    @abstractmethod
    async def find(self, wanted: RunFilter) -> list[Run]:
        """Newest first."""

    @abstractmethod
    async def read_log(self, run_id: str, offset: int, limit: int) -> list[LogEntry]: ...

    @abstractmethod
    async def read_steps(
        self, run_id: str, offset: int, limit: int, which: StepList = "steps"
    ) -> list[StoredStep]: ...

    @abstractmethod
    async def read_section(self, run_id: str, name: str) -> str | None: ...

    @abstractmethod
    async def shorten_delays(self) -> None:
        """After the clock was set back, let no run wait longer than its delay or its rate limit."""

    @abstractmethod
    async def latest_end(self, before: datetime) -> datetime | None:
        """The latest time at which a run ended, up to `before`."""

    @abstractmethod
    async def sweep(self, now: datetime) -> datetime | None:
        """Archive and delete some old runs, and say when more will be old enough.

        A child is not deleted before the run that spawned it, which may yet ask for its result.
        """
