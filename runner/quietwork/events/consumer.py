"""Event tasks: a channel, and the supervised consumer that hands its batches to a body."""

import asyncio
import functools
import logging
from collections.abc import Callable
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, Generic, TypeVar

from quietwork.bodies.alarm import Alarm
from quietwork.bodies.calls import Call, Calls, needs_thread
from quietwork.bodies.liveness import Liveness
from quietwork.clock import EPSILON, Clock
from quietwork.errors import describe_failure
from quietwork.events.channel import Channel, DebouncedChannel
from quietwork.health import Board, TaskHealth, Vitals

T = TypeVar("T")
log = logging.getLogger(__name__)


class EventTask(Generic[T]):
    """What `runner.on_events` makes of a function."""

    try_send: Callable[[T], None]
    """Queue an event, from any thread. Never blocks. Raises `ChannelFull` or `ChannelClosed`."""

    def __init__(self, name: str, channel: Channel[T]) -> None:
        self.name = name
        self.try_send = channel.try_send

    def __repr__(self) -> str:
        return f"<EventTask {self.name}>"


@dataclass(frozen=True, kw_only=True)
class EventOptions:
    capacity: int
    debounce: timedelta | None
    max_wait: timedelta | None
    timeout: timedelta | None
    on_overflow: Callable[[], object] | None
    flushes: bool = False


class Consumer(Generic[T]):
    def __init__(
        self,
        name: str,
        body: Callable[[list[T]], object],
        options: EventOptions,
        *,
        clock: Clock,
        calls: Calls,
        board: Board,
    ) -> None:
        self.name, self.body, self._options = name, body, options
        self._clock, self._calls, self._board = clock, calls, board
        self._alarm = Alarm(clock)
        self._closed = self._flushing = False
        self.flushes, self.done = options.flushes, asyncio.Event()
        self.is_stuck = False
        """A batch has timed out, and has not stopped."""
        self.vitals = Vitals(name, "event", board)
        self.channel: Channel[T] = Channel(name, options.capacity, self.wake)
        if options.debounce:
            self.channel = DebouncedChannel(
                name,
                options.capacity,
                self.wake,
                awake=clock.awake,
                debounce=options.debounce.total_seconds(),
                max_wait=(options.max_wait or timedelta.max).total_seconds(),
            )

    def health(self) -> TaskHealth:
        return self.vitals.read(depth=len(self.channel), dropped=self.channel.dropped)

    def wake(self) -> None:
        self._board.changed()
        self._alarm.ring_from_any_thread()

    def wind_up(self) -> None:
        """At shutdown."""
        if self.flushes:
            self._flushing = True
            self.channel.seal()
            self.wake()
        else:
            self.close()

    def close(self) -> None:
        self._closed = True
        if left := self.channel.close():
            log.info("%d queued events were not delivered", left, extra={"task": self.name})
        self.wake()

    def reopen(self) -> None:
        self._closed = self._flushing = self.is_stuck = False
        self.done = asyncio.Event()
        self.channel.reopen()

    async def serve(self, paused: Callable[[], bool]) -> None:
        try:
            await self._serve(paused)
        finally:
            self.done.set()

    async def _serve(self, paused: Callable[[], bool]) -> None:
        while not self._closed:
            if self._flushing and not self.channel:
                return
            left = 0 if self._flushing else None if paused() else self.channel.due_in()
            if left is None or left > EPSILON:
                await self._alarm.wait(seconds=left)
                continue
            self.vitals.started(self._clock.now())
            try:
                batch, overflowed = self.channel.take()
                hook = self._options.on_overflow if overflowed else None
                hook_passed = hook is None or await self._supervise(self._start(hook))
                call = self._start(self.body, batch)
                if await self._supervise(call) and hook_passed:
                    self.vitals.succeeded()
            finally:
                self.vitals.stopped()
            # Batches never overlap, so one that will not stop holds back the next.
            self.is_stuck = not call.finished
            await call.ended()
            self.is_stuck = False
            self._board.changed()

    def _start(self, function: Callable[..., object], *arguments: Any) -> Call:
        return self._calls.start(
            functools.partial(function, *arguments), threaded=needs_thread(function), task=self.name
        )

    async def _supervise(self, call: Call) -> bool:
        """Watch the call, record a failure, and return whether there was none."""
        try:
            expiry = await Liveness(self._clock, lifetime=self._options.timeout).watch(call)
        finally:
            call.cancel()
        error = call.error if expiry is None else expiry.error
        if error is not None:
            self.vitals.failed(describe_failure(error))
            log.error("%s", self.vitals.error, exc_info=call.error, extra={"task": self.name})
        return error is None
