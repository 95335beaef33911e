"""Handing results to a task function one at a time, so that a race keeps its winner."""

import asyncio
import contextvars
from collections import deque
from collections.abc import Callable
from typing import Any

from quietwork.clock import Clock
from quietwork.runs.replay.real_time_delay import Work

# In turns of the loop. A function that is never idle is taken to have reacted after MAX_TURNS. A
# loop such as uvloop does not show which callbacks are ready, so there it gets FIXED_TURNS.
MAX_TURNS = 100
FIXED_TURNS = 20


class Deliveries:
    def __init__(self, clock: Clock, scope_of: Callable[[contextvars.Context], str | None]) -> None:
        """`scope_of` gives the key of the step that code is in, or None if it is not the run's."""
        self._clock, self._scope_of = clock, scope_of
        self._queue: deque[Callable[[], None]] = deque()
        self._active_scopes = {""}
        self._turns = 0
        self._ready: Any = None
        self._work = Work(finished=True)

    def __bool__(self) -> bool:
        return bool(self._queue)

    def add(self, deliver: Callable[[], None]) -> None:
        """`deliver` is called once the function has reacted to all earlier deliveries."""
        self._queue.append(deliver)
        if self._work.finished:
            self._work = Work()
            self._clock.track(self._work, may_hang=False)
            self._check_soon()

    def note_activity(self, scope: str) -> None:
        """Code in this step has something to react to. Other steps' activity delays nothing."""
        self._active_scopes.add(scope)

    def _check_soon(self) -> None:
        loop = asyncio.get_running_loop()
        handle = loop.call_soon(self._check, context=contextvars.Context())
        if self._ready is None:
            # asyncio has no public way to ask which callbacks are ready. Threads add to them, so
            # they are copied before they are read.
            ready = getattr(loop, "_ready", ())
            self._ready = ready if handle in list(ready) else None

    def _check(self) -> None:
        self._turns += 1
        if self._is_idle():
            self._turns, self._active_scopes = 0, {""}
            self._queue.popleft()()
        if self._queue:
            self._check_soon()
        else:
            self._work.finished = True

    def _is_idle(self) -> bool:
        if self._ready is None:
            return self._turns > FIXED_TURNS
        return self._turns > MAX_TURNS or not any(
            self._scope_of(handle._context) in self._active_scopes for handle in list(self._ready)
        )
