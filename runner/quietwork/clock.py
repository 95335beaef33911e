"""The only module that reads the time.

Wall time says when a slot is due. Awake time, which stops while the machine sleeps, measures
timeouts and quiet periods.
"""

import asyncio
import sys
import time
from collections import deque
from collections.abc import Callable
from datetime import datetime
from typing import Protocol

from quietwork.durations import from_ms

# A closed lid stops the monotonic clock, so check the wall clock at least this often, in seconds.
MAX_SLEEP = 10.0
# Wall time that gains or loses this many seconds on awake time has jumped.
MIN_JUMP = 1.0
RETURNED_WITHIN = 120.0
# Deadlines are sums of floats, so "now" has to be a little wide.
EPSILON = 1e-6


class Timer(Protocol):
    def cancel(self) -> None: ...


class Work(Protocol):
    """Work that takes real time. A manual clock waits for it before it advances."""

    @property
    def finished(self) -> bool: ...

    @property
    def is_waiting(self) -> bool: ...


class Clock(Protocol):
    def now(self) -> datetime:
        """Wall time in UTC, to the millisecond."""

    def awake(self) -> float:
        """Seconds awake, from an arbitrary start. Any thread may ask."""

    def call_later(self, seconds: float, callback: Callable[[], None]) -> Timer:
        """Call back after this much awake time. The caller checks `awake()` again."""

    def call_at(self, instant: datetime, callback: Callable[[], None]) -> Timer:
        """Call back at this wall time, or as soon as the wall clock is seen to jump."""

    def track(self, work: Work, *, may_hang: bool) -> None: ...


if sys.platform == "win32":
    import ctypes

    def _awake() -> float:
        # Windows' monotonic clock runs on during sleep. This counter does not.
        ticks = ctypes.c_ulonglong()
        ctypes.windll.kernel32.QueryUnbiasedInterruptTime(ctypes.byref(ticks))
        return ticks.value / 1e7

else:
    _awake = time.monotonic


class SystemClock:
    awake = staticmethod(_awake)

    def now(self) -> datetime:
        return from_ms(time.time_ns() // 1_000_000)

    def call_later(self, seconds: float, callback: Callable[[], None]) -> Timer:
        return asyncio.get_running_loop().call_later(seconds, callback)

    def call_at(self, instant: datetime, callback: Callable[[], None]) -> Timer:
        return WallTimer(self, instant, callback)

    def track(self, work: Work, *, may_hang: bool) -> None:
        """Only a manual clock waits for work."""


class JumpDetector:
    """Notices sleep, and a wall clock that was set."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._offset = self._measure()
        self._earlier: deque[float] = deque(maxlen=20)
        self.has_returned = False
        """Whether the latest jump undid an earlier forward jump, so the time between was wrong."""

    def jumped(self) -> bool:
        """Whether the wall clock has jumped since the last time this said so."""
        offset = self._measure()
        if abs(offset - self._offset) < MIN_JUMP:
            return False
        is_known = any(abs(offset - earlier) < RETURNED_WITHIN for earlier in self._earlier)
        self.has_returned = is_known and offset < self._offset
        self._earlier.append(self._offset)
        self._offset = offset
        return True

    def _measure(self) -> float:
        return self._clock.now().timestamp() - self._clock.awake()


class WallTimer:
    """Waits for a wall time in short sleeps, so that it notices a suspend or a changed clock."""

    def __init__(self, clock: Clock, instant: datetime, callback: Callable[[], None]) -> None:
        self._clock, self._instant, self._callback = clock, instant, callback
        self._jumps = JumpDetector(clock)
        self._sleep()

    def cancel(self) -> None:
        self._timer.cancel()

    def _sleep(self) -> None:
        left = (self._instant - self._clock.now()).total_seconds()
        self._timer = self._clock.call_later(max(0.0, min(left, MAX_SLEEP)), self._check)

    def _check(self) -> None:
        if self._clock.now() >= self._instant or self._jumps.jumped():
            self._callback()
        else:
            self._sleep()
