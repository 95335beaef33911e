"""The consumer of an event task, which passes batches of events to the task function."""

import asyncio
import functools
import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, Generic, TypeVar

from quietwork.calling.calls import ActiveCalls, needs_thread
from quietwork.calling.timeouts import Timeouts
from quietwork.calling.waker import Waker
from quietwork.clock import EPSILON, Clock
from quietwork.errors import NotRunning, StorageError, describe_failure, for_log
from quietwork.events.channel import Channel, DebouncedChannel
from quietwork.events.lost_events import LostEvents
from quietwork.health import HealthMonitor, TaskHealth, TaskStats
from quietwork.reminders import Reminders, rescan_reminder
from quietwork.retry import Retry, delay_after
from quietwork.transient_errors import requested_delay

T = TypeVar("T")
log = logging.getLogger(__name__)

# A flush at shutdown has little time, so it makes few attempts, this many real seconds apart.
MAX_FLUSH_ATTEMPTS = 3
FLUSH_RETRY_DELAY = 0.4


class EventTask(Generic[T]):
    """The handle that `runner.on_events` returns, through which the app sends events."""

    try_send: Callable[[T], None]
    """Queue an event, from any thread. Never blocks. Raises `ChannelFull` or `ChannelClosed`."""

    def __init__(self, name: str, channel: Channel[T]) -> None:
        self.name = name
        self.try_send = channel.try_send

    def __repr__(self) -> str:
        return f"<EventTask {self.name}>"


@dataclass(frozen=True, kw_only=True)
class EventOptions:
    """The validated options of an event task."""

    capacity: int
    debounce: timedelta | None
    max_wait: timedelta | None
    timeout: timedelta | None
    on_overflow: Callable[[], object] | None
    flushes: bool
    retry: Retry


class Consumer(Generic[T]):
    """Takes batches from one event task's channel and delivers them, with retries and timeouts."""

    def __init__(
        self,
        name: str,
        function: Callable[[list[T]], object],
        options: EventOptions,
        *,
        clock: Clock,
        calls: ActiveCalls,
        monitor: HealthMonitor,
    ) -> None:
        self.name, self.function, self._options = name, function, options
        self._clock, self._calls, self._monitor = clock, calls, monitor
        self._waker = Waker(clock)
        self._closed = self._flushing = False
        self.flushes, self.done = options.flushes, asyncio.Event()
        self.is_stuck = False
        """Whether the task function has timed out and is still running."""
        self.events_are_hints = False
        """If set, a failed batch is not retried or counted as lost: the task function recovers."""
        self.losses = LostEvents(name, clock, can_rescan=options.on_overflow is not None)
        self._in_flight = 0
        self._is_sealed = False
        self._rescan: Timeouts | None = None
        self.drained = asyncio.Event()
        """Set when the consumer is flushing and has nothing left to deliver."""
        self._has_reminder = False
        self.stats = TaskStats(name, "event", monitor)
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
        return self.stats.read(
            depth=len(self.channel), dropped=self.channel.dropped + self.losses.count
        )

    def wake(self) -> None:
        self._monitor.changed()
        self._waker.wake_threadsafe()

    @property
    def is_busy(self) -> bool:
        return bool(self._in_flight or self.channel)

    def begin_shutdown(self) -> None:
        """Deliver queued events now, or drop them if the task does not flush.

        A task that flushes accepts more events until `seal` is called.
        """
        if not self.flushes:
            self.close()
            return
        self._flushing = True
        if self._rescan is not None:  # The rescan is repeated at the next start.
            self._rescan.interrupt()
        self.wake()

    def seal(self) -> None:
        """Take no more events, and stop once those that are queued have been delivered."""
        self.begin_shutdown()
        self._is_sealed = True
        self.channel.seal()

    def close(self) -> None:
        self._closed = True
        left, self._in_flight = self.channel.close() + self._in_flight, 0
        if left and self.flushes:
            self._record_loss(left, "they were not delivered before it stopped")
        self.wake()

    def reopen(self) -> None:
        self._closed = self._flushing = self.is_stuck = self._has_reminder = False
        self.losses.reopen()
        self.done, self.drained, self._is_sealed = asyncio.Event(), asyncio.Event(), False
        self.channel.reopen()

    async def set_reminder(self, reminders: Reminders) -> None:
        """Store a reminder to rescan.

        It stays until a clean stop, as a crash loses queued events.
        """
        if self._options.on_overflow is None or self.events_are_hints or self._has_reminder:
            return
        self._has_reminder, name = True, rescan_reminder(self.name)
        self.losses.needs_rescan |= name in reminders.pending_reminders
        # A task that is registered later under this name must rescan too.
        reminders.pending_reminders.add(name)
        with suppress(StorageError):
            await reminders.add_reminder(name)

    async def clear_reminder(self, reminders: Reminders) -> None:
        if self._has_reminder and not self.losses.needs_rescan:
            self._has_reminder = False
            reminders.pending_reminders.discard(name := rescan_reminder(self.name))
            with suppress(StorageError, NotRunning):
                await reminders.clear_reminders([name])

    async def serve(self, paused: Callable[[], bool], reminders: Reminders) -> None:
        try:
            await self.set_reminder(reminders)
            await self._serve(paused)
            await self.clear_reminder(reminders)
        finally:
            self.done.set()
            self.drained.set()

    async def _serve(self, paused: Callable[[], bool]) -> None:
        while not self._closed:
            if self._flushing and not self.channel:
                if self._is_sealed:
                    return
                self.drained.set()
                await self._waker.wait()
                continue
            batch_in = 0 if self._flushing else None if paused() else self.channel.due_in()
            rescan_in = None if self._flushing or paused() else self.losses.rescan_due_in()
            left = min((it for it in (batch_in, rescan_in) if it is not None), default=None)
            if left is None or left > EPSILON:
                await self._waker.wait(seconds=left)
                continue
            batch, overflowed = self.channel.take() if batch_in == left else ([], False)
            self._in_flight, rescan_succeeded = len(batch), True
            if self._options.on_overflow is not None and (overflowed or rescan_in == left):
                self.losses.needs_rescan = True
                rescan_succeeded = await self._call(self._options.on_overflow) is None
                self.losses.rescanned(succeeded=rescan_succeeded)
            if (not batch or await self._deliver(batch)) and rescan_succeeded:
                self.stats.succeeded()
            self._monitor.changed()

    async def _deliver(self, batch: list[T]) -> bool:
        """Deliver a batch, and return whether every event was delivered.

        If the batch fails, its events are tried one at a time, so that only the bad ones are lost.
        """
        retry = Retry(1) if self.events_are_hints else self._options.retry
        error, attempts = await self._call_with_retries(batch, retry)
        lost = self.losses.count
        if error is not None and self.events_are_hints:
            self._in_flight = 0
            return False
        if error is not None:
            await self._wait(requested_delay(error, self._clock.now()) if len(batch) > 1 else None)
            # After an outage has used up the batch's retries, each event gets one attempt.
            retry = Retry(1) if attempts >= retry.attempts else retry
            for event in batch:
                if len(batch) > 1 and not self._closed:
                    error, _ = await self._call_with_retries([event], retry)
                if self._closed:
                    break
                self._in_flight -= 1
                if error is not None:
                    self._record_loss(1, describe_failure(error))
        self._in_flight = 0
        return self.losses.count == lost and not self._closed

    async def _call_with_retries(
        self, batch: list[T], retry: Retry
    ) -> tuple[BaseException | None, int]:
        attempts = 1
        while (error := await self._call(self.function, list(batch))) is not None:
            delay = delay_after(retry, attempts, error, self._clock.now())
            if delay is None or (self._flushing and attempts >= MAX_FLUSH_ATTEMPTS):
                break
            await self._wait(delay)
            if self._closed:
                break
            attempts += 1
        return error, attempts

    async def _wait(self, delay: timedelta | None) -> None:
        if delay is None:
            return
        deadline = self._clock.awake() + delay.total_seconds()
        while not (self._flushing or self._closed) and deadline - self._clock.awake() > EPSILON:
            await self._waker.wait(seconds=deadline - self._clock.awake())
        if self._flushing:
            await asyncio.sleep(min(FLUSH_RETRY_DELAY, max(0, deadline - self._clock.awake())))

    async def _call(self, function: Callable[..., object], *arguments: Any) -> BaseException | None:
        """Call the function under the task's timeout. Return its error, or None if it succeeded."""
        self.stats.started(self._clock.now())
        call = self._calls.start(
            functools.partial(function, *arguments), threaded=needs_thread(function), task=self.name
        )
        timeouts = Timeouts(self._clock, lifetime=self._options.timeout)
        self._rescan = None if arguments or self._flushing else timeouts
        try:
            expiry = await timeouts.watch(call)
            if not (call.finished or expiry):
                return asyncio.CancelledError()
            error = call.error if expiry is None else expiry.error
            if error is not None:
                self.stats.failed(describe_failure(error))
                trace = call.error and for_log(call.error)
                log.error("%s", self.stats.error, exc_info=trace, extra={"task": self.name})
        finally:
            call.cancel()
            self._rescan = None
            self.stats.stopped()
        # Batches never overlap, so a call that does not stop delays the next batch.
        self.is_stuck = not call.finished
        await call.ended()
        self.is_stuck = False
        return call.error and error  # A thread that timed out may have done its work all the same.

    def _record_loss(self, count: int, reason: str) -> None:
        self.losses.add(count, reason)
        log.warning("%d events were lost: %s", count, reason, extra={"task": self.name})
