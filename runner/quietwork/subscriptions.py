"""Publishing changes to subscribers without ever waiting for them."""

import asyncio
import weakref
from collections import deque
from collections.abc import AsyncIterator, Callable, Iterable
from contextlib import suppress
from typing import Generic, Self, TypeVar

T = TypeVar("T")

ITEMS_PER_LOOP_TURN = 250
"""How many items of a long list are handled before the event loop may do other work."""


class Subscription(Generic[T]):
    """An async iterator. One that falls behind loses its oldest items, never its newest."""

    def __init__(self, backlog: int) -> None:
        self._items: deque[T] = deque(maxlen=backlog)
        self._arrived = asyncio.Event()
        self._closed = False

    def put(self, item: T) -> None:
        self._items.append(item)
        self._arrived.set()

    @property
    def latest(self) -> T | None:
        """The newest item that has not been read."""
        return self._items[-1] if self._items else None

    def skip_past(self, item: T) -> None:
        while item in self._items:
            self._items.popleft()

    def close(self) -> None:
        self._closed = True
        self._arrived.set()

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> T:
        while not self._items:
            if self._closed:
                raise StopAsyncIteration
            self._arrived.clear()
            await self._arrived.wait()
        return self._items.popleft()


class Feed(Generic[T]):
    def __init__(self, backlog: int) -> None:
        self._backlog = backlog
        self._closed = False
        # Held weakly: leaving an `async for` is all it takes to unsubscribe.
        # A WeakSet would do, at five times the cost of each `publish`.
        self.subscriptions: set[weakref.ref[Subscription[T]]] = set()

    def subscribe(self) -> Subscription[T]:
        subscription = Subscription[T](self._backlog)
        self.subscriptions.add(weakref.ref(subscription, self.subscriptions.discard))
        if self._closed:
            subscription.close()
        return subscription

    def publish(self, item: T) -> None:
        for reference in tuple(self.subscriptions):
            if (subscription := reference()) is not None:
                subscription.put(item)

    def reopen(self) -> None:
        if self._closed:
            self._closed = False
            self.subscriptions.clear()

    def close(self) -> None:
        self._closed = True
        for reference in tuple(self.subscriptions):
            if (subscription := reference()) is not None:
                subscription.close()


async def yielding_to_loop(items: Iterable[T]) -> AsyncIterator[T]:
    for count, item in enumerate(items, 1):
        yield item
        if not count % ITEMS_PER_LOOP_TURN:
            await asyncio.sleep(0)


def post(loop: asyncio.AbstractEventLoop, callback: Callable[..., object], *values: object) -> None:
    """Schedule a callback from any thread. If the loop has closed, nothing happens."""
    with suppress(RuntimeError):
        loop.call_soon_threadsafe(callback, *values)
