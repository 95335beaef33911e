"""Which attempts hold one of the runner's places, or one of a lane's."""

import asyncio
from collections import Counter
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from functools import partial

from quietwork.runs.admission import Room, needs_solitude
from quietwork.runs.execution.attempt import Attempt
from quietwork.runs.tasks import Definition


@dataclass(slots=True)
class _Loan:
    waits: int = 0
    of_lane: bool = False
    over: asyncio.Event = field(default_factory=asyncio.Event)


class Places:
    def __init__(self, concurrency: int, changed: Callable[[], None]) -> None:
        self.concurrency, self._changed = concurrency, changed
        self.held: set[Attempt] = set()
        self.lent: dict[Attempt, _Loan] = {}
        """Those that wait for another run, or for their place back."""
        self.hung: Counter[str] = Counter()
        """By lane, the bodies that were given up on and have not stopped."""
        # Never more than `concurrency`.
        self._taken = 0
        self._in_lane: Counter[str] = Counter()

    @property
    def free(self) -> int:
        return self.concurrency - self._taken

    def free_for(self, task: Definition) -> int | None:
        """In its lane. One with no limit gets the runner's, so that hung threads cannot pile up."""
        if task.concurrency is None and not self.hung[task.lane]:
            return None
        return (task.concurrency or self.concurrency) - self._in_lane[task.lane]

    def room(self, tasks: Sequence[Definition], only: set[str] | None) -> Room | None:
        if self.free <= 0 or needs_solitude(crashes := self._crashes()):
            return None
        limits = {task.lane: task.concurrency for task in tasks if task.concurrency is not None}
        for attempt, loan in self.lent.items():  # A shared store counts them as running.
            if loan.of_lane and attempt.task.lane in limits:
                limits[attempt.task.lane] += 1
        return Room(
            free=self.free,
            lanes={task.name: task.lane for task in tasks},
            free_in_lane={t.lane: free for t in tasks if (free := self.free_for(t)) is not None},
            limits=limits,
            empty=not self.held,
            recovering=crashes > 0,
            only=None if only is None else frozenset(only),
        )

    def occupy(self, attempt: Attempt, *, in_lane: bool = True) -> None:
        self.held.add(attempt)
        self._in_lane[attempt.task.lane] += in_lane
        self._taken += attempt.task.takes_room
        if not attempt.task.takes_room:
            self._changed()

    def vacate(self, attempt: Attempt) -> None:
        if attempt in self.lent:
            self._take_back(attempt)
        self.held.remove(attempt)
        self._taken -= attempt.task.takes_room
        if attempt.call is None or attempt.call.finished:
            self._in_lane[attempt.task.lane] -= 1
        else:
            self.hung[attempt.task.lane] += 1
            attempt.call.when_ended(partial(self._came_round, attempt.task.lane))
        self._changed()

    @asynccontextmanager
    async def lending(self, attempt: Attempt, *, lane: bool) -> AsyncIterator[None]:
        """Its place is free within the block. Leaving it waits until there is one again."""
        if (loan := self.lent.get(attempt)) is None:
            loan = self.lent[attempt] = _Loan()
            self.held.remove(attempt)
            self._taken -= attempt.task.takes_room
        loan.over.set()  # Any of its coroutines that was waiting for the place need not.
        loan.over, loan.waits = asyncio.Event(), loan.waits + 1
        if lane and not loan.of_lane:
            loan.of_lane = True
            self._in_lane[attempt.task.lane] -= 1
        self._changed()
        try:
            yield
        finally:
            loan.waits -= 1
            self._changed()
            task = asyncio.current_task()
            if not (loan.waits or attempt.stopped_by or (task and task.cancelling())):
                await loan.over.wait()

    def readmit(self) -> None:
        """Those whose wait is over go before any run that has not begun."""
        for attempt, loan in list(self.lent.items()):
            task = attempt.task
            if loan.waits or (task.takes_room and self.free <= 0):
                continue
            lane_is_full = loan.of_lane and (free := self.free_for(task)) is not None and free <= 0
            if not (lane_is_full or needs_solitude(self._crashes())):
                self._take_back(attempt)

    def _take_back(self, attempt: Attempt) -> None:
        loan = self.lent.pop(attempt)
        self.occupy(attempt, in_lane=loan.of_lane)
        loan.over.set()

    def _came_round(self, lane: str) -> None:
        self.hung[lane] -= 1
        self._in_lane[lane] -= 1
        self._changed()

    def _crashes(self) -> int:
        return max((attempt.claim.run.crashes for attempt in self.held), default=0)
