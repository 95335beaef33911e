"""Sleeping until woken, or until a timeout on the runner's clock."""

import asyncio
from datetime import datetime

from quietwork.calling.calls import waiting_for_runner
from quietwork.clock import EPSILON, Clock
from quietwork.subscriptions import post


class Waker:
    """Wakes one sleeper. If nobody is sleeping, the next `wait` returns at once."""

    __slots__ = ("_clock", "_loop", "_sleeper", "_woken")

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._woken = False
        self._sleeper: asyncio.Future[None] | None = None
        self._loop: asyncio.AbstractEventLoop | None = None

    @property
    def is_sleeping(self) -> bool:
        return self._sleeper is not None and not self._woken

    def wake(self) -> None:
        self._woken = True
        if self._sleeper is not None and not self._sleeper.done():
            self._sleeper.set_result(None)

    def wake_threadsafe(self) -> None:
        self._woken = True
        if self._loop is not None:
            post(self._loop, self.wake)

    async def wait(self, *, seconds: float | None = None, until: datetime | None = None) -> None:
        """Wait for `wake`, `seconds` of awake time, or a wall time. It may return early."""
        self._loop = asyncio.get_running_loop()
        if self._woken:
            self._woken = False
            await asyncio.sleep(0)
            return
        timers = []
        if seconds is not None:
            timers.append(self._clock.call_later(seconds, self.wake))
        if until is not None:
            timers.append(self._clock.call_at(until, self.wake))
        self._sleeper = self._loop.create_future()
        try:
            await self._sleeper
        finally:
            self._woken, self._sleeper = False, None
            for timer in timers:
                timer.cancel()


async def sleep(clock: Clock, seconds: float) -> None:
    """Sleep for this much awake time."""
    waker, deadline = Waker(clock), clock.awake() + seconds
    await asyncio.sleep(0)
    with waiting_for_runner():
        while (left := deadline - clock.awake()) > EPSILON:
            await waker.wait(seconds=left)
