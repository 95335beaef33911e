"""Telling, from any thread, that the runner's loop no longer turns. It costs nothing when idle."""

import asyncio
from collections.abc import Callable

from quietwork.clock import SystemClock
from quietwork.subscriptions import post

# Real seconds, whatever the runner's clock.
BEAT = 10.0
LONGEST_SILENCE = 30.0

restarting_loops: set[asyncio.AbstractEventLoop] = set()
"""Loops that are started again at once when a `sys.exit` stops them."""


class LoopWatchdog:
    def __init__(self, is_busy: Callable[[], bool]) -> None:
        self._is_busy = is_busy
        self.loop: asyncio.AbstractEventLoop | None = None
        """Set while the runner is open."""
        self.expected: float | None = None
        self._beat: asyncio.TimerHandle | None = None

    def stop(self) -> None:
        self.loop = None
        if self._beat is not None:
            self._beat.cancel()

    def ask(self) -> None:
        """Have the loop answer now, and at each beat for as long as it is busy."""
        if self.expected is None and (loop := self.loop) is not None:
            self.expected = SystemClock.awake()
            post(loop, self._answer, loop, True)

    def trouble(self) -> str:
        if (loop := self.loop) is None:
            return ""
        if not (loop.is_running() or loop in restarting_loops):
            return "has stopped"
        self.ask()
        silence = SystemClock.awake() - (self.expected or SystemClock.awake())
        return f"has been blocked for {silence:.0f} s" if silence > LONGEST_SILENCE else ""

    def _answer(self, loop: asyncio.AbstractEventLoop, first: bool = False) -> None:
        if loop is not self.loop:
            return
        self.expected = None
        if first or self._is_busy():  # Once more at first, or each quick body would cost a post.
            self.expected = SystemClock.awake() + BEAT
            self._beat = loop.call_later(BEAT, self._answer, loop)
