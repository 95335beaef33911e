"""Enforces a function's `timeout` and `idle_timeout`. Both are measured in awake time."""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from typing import Literal

from quietwork.calling.calls import Call
from quietwork.calling.waker import Waker
from quietwork.clock import EPSILON, Clock
from quietwork.durations import MILLISECOND, format_duration
from quietwork.errors import TaskTimeout


@dataclass(frozen=True, slots=True)
class Expiry:
    cause: Literal["lifetime", "idle"]
    limit: timedelta

    @property
    def error(self) -> TaskTimeout:
        what = "still running after" if self.cause == "lifetime" else "no activity for"
        return TaskTimeout(self.limit // MILLISECOND, f"{what} {format_duration(self.limit)}")


class Timeouts:
    def __init__(
        self, clock: Clock, *, lifetime: timedelta | None, idle: timedelta | None = None
    ) -> None:
        self._clock, self._lifetime, self._idle = clock, lifetime, idle
        self._waker: Waker | None = None
        self._started = self._active = clock.awake()
        self._interrupted = False
        self._renewed = 0.0
        """How many seconds of the elapsed time no longer count toward `timeout`."""
        self._pauses, self._paused_at = 0, 0.0

    @property
    def elapsed_ms(self) -> int:
        now = self._paused_at if self._pauses else self._clock.awake()
        return round((now - self._started) * 1e6) // 1000

    def touch(self, ahead: float = 0) -> None:
        """Record activity, now or this many seconds from now. Any thread may call this."""
        self._active = self._clock.awake() + ahead

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Time spent in this block counts toward neither timeout, nor toward the run's runtime."""
        if not self._pauses:
            self._paused_at = self._clock.awake()
        self._pauses += 1
        try:
            yield
        finally:
            self._pauses -= 1
            if not self._pauses:
                self._active = self._clock.awake()
                self._started += self._active - self._paused_at
                if self._waker is not None:
                    self._waker.wake()

    def renew(self, ahead: float = 0) -> None:
        """Restart `timeout` from now, or from this many seconds from now."""
        now = self._paused_at if self._pauses else self._clock.awake()
        self._renewed = max(self._renewed, now + ahead - self._started)

    def interrupt(self) -> None:
        self._interrupted = True
        if self._waker is not None:
            self._waker.wake()

    async def watch(self, call: Call) -> Expiry | None:
        """Wait until the call ends, a limit passes or somebody interrupts."""
        await asyncio.sleep(0)  # A quick function ends in this turn, and needs no timer.
        self._waker = Waker(self._clock)
        call.when_ended(self._waker.wake)
        while not (call.finished or self._interrupted):
            left, expiry = (None, None) if self._pauses else self._nearest()
            if left is not None and left <= EPSILON:
                return expiry
            await self._waker.wait(seconds=left)
        return None

    def _nearest(self) -> tuple[float | None, Expiry | None]:
        now = self._clock.awake()
        left = expiry = None
        if self._lifetime is not None:
            left = self._started + self._renewed + self._lifetime.total_seconds() - now
            expiry = Expiry("lifetime", self._lifetime)
        if self._idle is not None:
            idle_left = self._active + self._idle.total_seconds() - now
            if left is None or idle_left < left:
                return idle_left, Expiry("idle", self._idle)
        return left, expiry
