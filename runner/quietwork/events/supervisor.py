"""Starting the consumers of event tasks, and flushing them at shutdown."""

import asyncio
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any
from weakref import WeakValueDictionary

import anyio
from anyio.abc import TaskGroup

from quietwork.events.consumer import Consumer
from quietwork.reminders import Reminders

# Real seconds into a flush for which channels stay open, as one task may send events to another.
FLUSH_GRACE = 1.0


async def flush(consumers: list[Consumer[Any]]) -> None:
    """Shut the consumers down, and wait until those that flush have delivered their events."""
    for consumer in consumers:
        consumer.begin_shutdown()
    flushing = [consumer for consumer in consumers if consumer.flushes]
    with anyio.move_on_after(FLUSH_GRACE):
        while busy := [it for it in flushing if it.is_busy and not it.done.is_set()]:
            busy[0].drained.clear()
            await busy[0].drained.wait()
    for consumer in flushing:
        consumer.seal()
    for consumer in flushing:
        await consumer.done.wait()


class ConsumerSupervisor:
    """Runs each registered consumer in a task group."""

    def __init__(
        self,
        cancelled_group: TaskGroup,
        flushing_group: TaskGroup,
        paused: Callable[[str], bool],
        reminders: Reminders,
    ) -> None:
        """`cancelled_group` is cancelled as shutdown begins.

        Consumers that flush at shutdown run in `flushing_group`, which lasts longer.
        """
        self._cancelled_group, self._flushing_group, self._paused = (
            cancelled_group,
            flushing_group,
            paused,
        )
        self._reminders = reminders
        self._started: set[Consumer[Any]] = set()
        self._unfinished: set[Consumer[Any]] = set()
        # A task that is removed and added again waits for its last batch to end.
        self._locks: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()

    def start_new(self, registered: Iterable[Consumer[Any]]) -> None:
        """Start those of the consumers that have not been started yet."""
        current = set(registered)
        for consumer in current - self._started:
            self._unfinished.add(consumer)
            (self._flushing_group if consumer.flushes else self._cancelled_group).start_soon(
                self._serve, consumer
            )
        self._started = current

    def close(self) -> None:
        for consumer in self._unfinished:
            consumer.close()

    async def flush_all(self) -> None:
        await flush(list(self._unfinished))

    async def _serve(self, consumer: Consumer[Any]) -> None:
        async with self._locks.setdefault(consumer.name, asyncio.Lock()):
            await consumer.serve(partial(self._paused, consumer.name), self._reminders)
        self._unfinished.discard(consumer)
