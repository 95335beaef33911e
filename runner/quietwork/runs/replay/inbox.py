"""A run's unread messages, and the `receive` calls of one attempt that are waiting for them."""

import asyncio
import json
from collections import defaultdict
from collections.abc import Awaitable, Callable
from typing import NamedTuple

from quietwork.errors import InvalidInput
from quietwork.runs.claims import StoredStep
from quietwork.runs.replay.call_matching import JournalCall

# Each may be 1 MB.
MESSAGES_PER_READ = 50


class Match(NamedTuple):
    position: int
    """Of the message, among all that were sent to the run."""
    sent_at: int
    call: JournalCall
    text: str
    """What to store as the call's result."""


class Inbox:
    def __init__(
        self,
        received: set[int],
        *,
        read: Callable[[int, int], Awaitable[list[StoredStep]]],
        on_read: Callable[[], None],
        log: Callable[[str], None],
    ) -> None:
        """`received` has the positions of the messages that stored calls have taken."""
        self._received, self._read, self._on_read, self._log = received, read, on_read, log
        self.receiving: dict[str, dict[int, JournalCall]] = {}
        """The calls that are waiting, by message name and then by their numbers."""
        self.read_to = 0
        self._unread: dict[str, dict[int, StoredStep]] = defaultdict(dict)
        self._taken: dict[int, int] = {}
        self._last_taker: JournalCall | None = None
        self._misfits: set[tuple[int, str]] = set()
        self._reading: asyncio.Task[None] | None = None
        self._has_changed = self._has_reported = False

    def expect(self, call: JournalCall) -> None:
        self.receiving.setdefault(call.request.name, {})[call.request.number] = call
        self._has_changed = True

    def stop_expecting(self, call: JournalCall) -> None:
        calls = self.receiving.get(call.request.name, {})
        if calls.pop(call.request.number, None):
            self._has_changed = True
            if not calls:
                del self.receiving[call.request.name]

    def expectations(self) -> str:
        """As `Ending.expects`."""
        return json.dumps(
            {
                name: sorted({call.request.payload.schema for call in calls.values()})
                for name, calls in self.receiving.items()
            }
        )

    def changed_expectations(self) -> str | None:
        """As `Record.expects`, or None if the store has nothing to learn."""
        is_news, self._has_changed = self._has_changed, False
        if not (is_news and (self.receiving or self._has_reported)):
            return None
        self._has_reported = bool(self.receiving)
        return self.expectations() if self.receiving else ""

    def has_read(self, sent: int) -> bool:
        """Whether all `sent` messages are known here. If not, `on_read` follows when more are."""
        while self._reading is None and self.read_to in self._received:
            self.read_to += 1
        if self._reading is None and self.read_to < sent:
            self._reading = asyncio.create_task(self._read_more())
        return self._reading is None

    def next_match(self) -> Match | None:
        """The oldest message that a waiting call can take."""
        matches = (self._match(name) for name in self.receiving.keys() & self._unread.keys())
        return min(filter(None, matches), key=lambda match: match.position, default=None)

    def is_delivering(self) -> bool:
        return self._last_taker is not None and not self._last_taker.is_over

    def take(self, match: Match) -> None:
        del self._unread[match.call.request.name][match.position]
        self._received.add(match.position)
        self.stop_expecting(match.call)
        self.note_taken(match.call, match.position)
        self._last_taker = match.call

    def note_taken(self, call: JournalCall, position: int) -> None:
        self._taken[call.request.number] = position

    def put_back(self, call: JournalCall) -> int | None:
        """The call was cancelled. Make any message that it took unread, and return its position."""
        if (position := self._taken.pop(call.request.number, None)) is not None:
            self.cancel()
            self._received.discard(position)
            self.read_to = min(self.read_to, position)
        return position

    def cancel(self) -> None:
        """Stop reading."""
        if self._reading is not None:
            self._reading.cancel()
            self._reading = None

    async def _read_more(self) -> None:
        page = await self._read(self.read_to, MESSAGES_PER_READ)
        for position, message in enumerate(page, self.read_to):
            if position not in self._received:
                self._unread[message.name][position] = message
        self.read_to, self._reading = self.read_to + (len(page) or MESSAGES_PER_READ), None
        self._on_read()

    def _match(self, name: str) -> Match | None:
        calls = sorted(self.receiving[name].items())
        for position, message in sorted(self._unread[name].items()):
            for _, call in calls:
                expected = call.request.payload
                is_late = call.deadline is not None and message.at > call.deadline
                if is_late or (position, expected.schema) in self._misfits:
                    continue
                try:
                    return Match(position, message.at, call, expected.result_text(message.result))
                except InvalidInput as problem:
                    self._misfits.add((position, expected.schema))
                    self._log(f'A message "{name}" has the wrong type, and stays unread: {problem}')
        return None
