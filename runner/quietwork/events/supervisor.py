"""Keeping each registered consumer going."""

import asyncio
from collections.abc import Callable, Iterable
from typing import Any
from weakref import WeakValueDictionary

import anyio
from anyio.abc import TaskGroup

from quietwork.events.consumer import Consumer
from quietwork.reminders import Reminders

# Real seconds into a flush for which channels stay open, as one task may send events to another.
OPEN_FOR = 1.0


async def flush(consumers: list[Consumer[Any]]) -> None:
    """Wind them up, and wait until all have stopped."""
    for consumer in consumers:
        consumer.wind_up()
    flushing = [consumer for consumer in consumers if consumer.flushes]
    with anyio.move_on_after(OPEN_FOR):
        while busy := [it for it in flushing if it.is_busy and not it.done.is_set()]:
            busy[0].at_rest.clear()
            await busy[0].at_rest.wait()
    for consumer in flushing:
        consumer.seal()
    for consumer in flushing:
        await consumer.done.wait()


class Serving:
    def __init__(
        self,
        stopping: TaskGroup,
        lasting: TaskGroup,
        paused: Callable[[], bool],
        reminders: Reminders,
    ) -> None:
        """`stopping` is cancelled as shutdown begins. Those that flush are served in `lasting`."""
        self._stopping, self._lasting, self._paused = stopping, lasting, paused
        self._reminders = reminders
        self._served: set[Consumer[Any]] = set()
        self._unfinished: set[Consumer[Any]] = set()
        # A task that is removed and added again waits for its last batch to end.
        self._turns: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()

    def follow(self, registered: Iterable[Consumer[Any]]) -> None:
        current = set(registered)
        for consumer in current - self._served:
            self._unfinished.add(consumer)
            (self._lasting if consumer.flushes else self._stopping).start_soon(
                self._serve, consumer
            )
        self._served = current

    def close(self) -> None:
        for consumer in self._unfinished:
            consumer.close()

    async def flushed(self) -> None:
        await flush(list(self._unfinished))

    async def _serve(self, consumer: Consumer[Any]) -> None:
        async with self._turns.setdefault(consumer.name, asyncio.Lock()):
            await consumer.serve(self._paused, self._reminders)
        self._unfinished.discard(consumer)
