"""Passing callbacks from many threads to an event loop, with one wake-up for all that are ready.

To wake a loop, a thread writes to a socket, and so gives up the interpreter's lock. Doing that
after each of many quick functions costs more than the functions do.
"""

import asyncio
from collections import deque
from collections.abc import Callable
from weakref import WeakValueDictionary

from quietwork.subscriptions import post


class Mailbox:
    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        self._loop = loop
        self._callbacks: deque[Callable[[], None]] = deque()
        self._is_delivery_scheduled = False

    def post(self, callback: Callable[[], None]) -> None:
        """Any thread may call this. If the loop has closed, nothing happens."""
        self._callbacks.append(callback)
        if not self._is_delivery_scheduled:
            self._is_delivery_scheduled = True
            post(self._loop, self._deliver)

    def _deliver(self) -> None:
        self._is_delivery_scheduled = False
        while self._callbacks:
            # Not called at once: it must come after what its thread has scheduled in other ways.
            self._loop.call_soon(self._callbacks.popleft())


_mailboxes: WeakValueDictionary[asyncio.AbstractEventLoop, Mailbox] = WeakValueDictionary()


def mailbox_of(loop: asyncio.AbstractEventLoop) -> Mailbox:
    """Call it on the loop's own thread."""
    return _mailboxes.get(loop) or _mailboxes.setdefault(loop, Mailbox(loop))
