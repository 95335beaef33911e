"""A delay in real time, which a manual clock waits for."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass

from quietwork.clock import Clock


@dataclass(slots=True)
class Work:
    """A piece of work for `Clock.track`."""

    finished: bool = False
    is_waiting: bool = False


class Delay:
    def __init__(self, clock: Clock, on_passed: Callable[[], None]) -> None:
        self._clock, self._on_passed = clock, on_passed
        self._reason: object = None
        self._timer: asyncio.TimerHandle | None = None
        self._work = Work(finished=True)

    def has_passed(self, reason: object, seconds: float) -> bool:
        """Whether `seconds` have passed since this was first called with this `reason`."""
        if reason != self._reason:
            self.cancel()
            self._reason, self._work = reason, Work()
            self._timer = asyncio.get_running_loop().call_later(seconds, self._on_timer)
            self._clock.track(self._work, may_hang=True)
        return self._work.finished

    def cancel(self) -> None:
        self._reason, self._work.finished = None, True
        if self._timer is not None:
            self._timer.cancel()

    def _on_timer(self) -> None:
        self._work.finished = True
        self._on_passed()
