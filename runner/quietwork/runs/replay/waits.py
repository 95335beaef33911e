"""The waits that an attempt has reached, and that have not elapsed."""

import heapq
from collections.abc import Callable, Iterator

from quietwork.clock import Clock, Timer
from quietwork.durations import from_ms, to_ms
from quietwork.runs.replay.call_matching import JournalCall


class Waits:
    def __init__(self, clock: Clock, on_due: Callable[[], None]) -> None:
        self._clock, self._on_due = clock, on_due
        self._heap: list[tuple[int, int, JournalCall]] = []
        self._timer: tuple[int, Timer] | None = None

    def add(self, call: JournalCall, deadline: int) -> None:
        call.deadline = deadline
        heapq.heappush(self._heap, (deadline, call.request.number, call))

    def soonest(self) -> int | None:
        """The nearest deadline, in Unix milliseconds."""
        while self._heap and (self._heap[0][2].is_over or self._heap[0][2].deadline is None):
            heapq.heappop(self._heap)
        return self._heap[0][0] if self._heap else None

    def take_due(self, *, only_resumed: bool, before: int | None = None) -> Iterator[JournalCall]:
        """The waits that are due. With `only_resumed`, stop at one that is new in this attempt."""
        now = to_ms(self._clock.now())
        now = now if before is None else min(now, before - 1)
        while (deadline := self.soonest()) is not None and deadline <= now:
            if only_resumed and self._heap[0][2].stored is None:
                return
            yield heapq.heappop(self._heap)[2]

    def set_timer(self) -> None:
        deadline = self.soonest()
        if self._timer is None or self._timer[0] != deadline:
            self.cancel()
            if deadline is not None and deadline > to_ms(self._clock.now()):
                self._timer = deadline, self._clock.call_at(from_ms(deadline), self._on_timer)

    def cancel(self) -> None:
        """Cancel the timer."""
        if self._timer is not None:
            self._timer[1].cancel()
        self._timer = None

    def _on_timer(self) -> None:
        self._timer = None
        self._on_due()
