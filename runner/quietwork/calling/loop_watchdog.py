"""Detects, from any thread, an event loop that is blocked or has stopped. It is free when idle."""

import asyncio
from collections.abc import Callable

from quietwork.clock import SystemClock
from quietwork.subscriptions import post

# Real seconds, whatever the runner's clock.
PING_INTERVAL = 10.0
MAX_SILENCE = 30.0

restarting_loops: set[asyncio.AbstractEventLoop] = set()
"""Loops that are started again at once when a `sys.exit` stops them."""


class LoopWatchdog:
    def __init__(self, is_busy: Callable[[], bool]) -> None:
        self._is_busy = is_busy
        self.loop: asyncio.AbstractEventLoop | None = None
        """Set while the runner is open."""
        self.expected: float | None = None
        self._timer: asyncio.TimerHandle | None = None

    def stop(self) -> None:
        self.loop = None
        if self._timer is not None:
            self._timer.cancel()

    def ping(self) -> None:
        """Ask the loop to answer now, and again at each interval for as long as it has work."""
        if self.expected is None and (loop := self.loop) is not None:
            self.expected = SystemClock.awake()
            post(loop, self._pong, loop, True)

    def problem(self) -> str:
        if (loop := self.loop) is None:
            return ""
        if not (loop.is_running() or loop in restarting_loops):
            return "has stopped"
        self.ping()
        silence = SystemClock.awake() - (self.expected or SystemClock.awake())
        return f"has been blocked for {silence:.0f} s" if silence > MAX_SILENCE else ""

    def _pong(self, loop: asyncio.AbstractEventLoop, first: bool = False) -> None:
        if loop is not self.loop:
            return
        self.expected = None
        # Always repeat the first ping, or each quick function would cost a ping of its own.
        if first or self._is_busy():
            self.expected = SystemClock.awake() + PING_INTERVAL
            self._timer = loop.call_later(PING_INTERVAL, self._pong, loop)
