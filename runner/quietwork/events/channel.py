"""A bounded queue of events that any thread may fill and one consumer empties in batches.

Sending takes a lock and notes the time. It touches no timer, and wakes the consumer only for the
first event and the one that fills the channel. The consumer works out the deadline for itself.
"""

import math
import threading
from collections.abc import Callable
from typing import Any, Generic, NoReturn, TypeVar

from quietwork.errors import ChannelClosed, ChannelFull

T = TypeVar("T")


class Channel(Generic[T]):
    """A channel without debounce: whatever is queued forms the next batch."""

    def __init__(self, name: str, capacity: int, wake: Callable[[], None]) -> None:
        self._name, self._capacity, self._wake = name, capacity, wake
        self._lock = threading.Lock()
        # In the order of arrival, and never longer than the capacity.
        self._events: list[T] = []
        # The capacity, or zero once closed: one comparison then guards every send.
        self._limit = capacity
        self._overflowed = False
        self.dropped = 0

    def __len__(self) -> int:
        return len(self._events)

    def try_send(self, event: T) -> None:
        with self._lock:
            depth = len(self._events)
            if depth >= self._limit:
                self._raise_full_or_closed()
            self._events.append(event)
        if not depth:
            self._wake()

    def due_in(self) -> float | None:
        """Seconds until the next batch is due, or None while there are no events."""
        return 0.0 if self._events else None

    def take(self) -> tuple[list[T], bool]:
        """Remove and return all events, and whether the channel overflowed since the last call."""
        with self._lock:
            taken = self._events, self._overflowed
            self._clear()
        return taken

    def seal(self) -> None:
        """Refuse events from now on, and keep those that are queued."""
        with self._lock:
            self._limit = 0

    def close(self) -> int:
        """Refuse events from now on, discard those that are queued, and return their number."""
        with self._lock:
            remaining, self._limit = len(self._events), 0
            self._clear()
        return remaining

    def reopen(self) -> None:
        with self._lock:
            self._limit, self.dropped = self._capacity, 0

    def _clear(self) -> None:
        self._events, self._overflowed = [], False

    def _raise_full_or_closed(self) -> NoReturn:
        if not self._limit:
            raise ChannelClosed(f'"{self._name}" no longer takes events')
        self.dropped += 1
        self._overflowed = True
        raise ChannelFull(f'"{self._name}" already holds {self._capacity} events')


class DebouncedChannel(Channel[T]):
    """A channel that merges equal events and delays each batch.

    A batch is due when no event has arrived for `debounce`, when its first event has waited for
    `max_wait`, or when the channel is full.
    """

    def __init__(
        self,
        name: str,
        capacity: int,
        wake: Callable[[], None],
        *,
        awake: Callable[[], float],
        debounce: float,
        max_wait: float = math.inf,
    ) -> None:
        super().__init__(name, capacity, wake)
        self._awake = awake
        self.debounce, self.max_wait = debounce, max_wait
        # The hashable members of `_events`.
        self._seen: dict[Any, None] = {}
        self._first = self._last = 0.0

    def try_send(self, event: T) -> None:
        try:
            # A duplicate needs no lock: while the event is in `_seen`, its batch has not been
            # taken.
            if event in self._seen:
                self._last = self._awake()
                return
            hashable = True
        except TypeError:
            hashable = False
        with self._lock:
            if event in (self._seen if hashable else self._events):
                self._last = self._awake()
                return
            depth = len(self._events)
            if depth >= self._limit:
                self._raise_full_or_closed()
            if hashable:
                self._seen[event] = None
            self._events.append(event)
            self._last = self._awake()
            if not depth:
                self._first = self._last
        if not depth or depth + 1 == self._capacity:
            self._wake()

    def due_in(self) -> float | None:
        with self._lock:
            if not self._events:
                return None
            if len(self._events) >= self._capacity:
                return 0.0
            return min(self._last + self.debounce, self._first + self.max_wait) - self._awake()

    def _clear(self) -> None:
        super()._clear()
        self._seen = {}
