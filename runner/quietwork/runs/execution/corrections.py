"""The corrections that an attempt's function has not read yet."""

from collections import deque
from collections.abc import Container, Sequence


class UnreadCorrections:
    """Corrections are numbered within their run, and the journal records the positions read."""

    def __init__(self, stored: Sequence[str]) -> None:
        self._unread, self._next_position = deque(enumerate(stored)), len(stored)

    def __bool__(self) -> bool:
        return bool(self._unread)

    def add(self, text: str) -> None:
        self._unread.append((self._next_position, text))
        self._next_position += 1

    def discard(self, positions: Container[int]) -> None:
        self._unread = deque(entry for entry in self._unread if entry[0] not in positions)

    def take(self, most: int | None) -> dict[int, str]:
        """Remove the oldest, and return them by position."""
        return dict(self._unread.popleft() for _ in range(len(self._unread))[:most])
