"""The calls of one attempt as the journal sees them, and how each is matched to a stored call."""

import asyncio
from dataclasses import dataclass
from typing import Any

from quietwork.checks import check_name
from quietwork.errors import NotStorable
from quietwork.runs.replay.format2 import Format2Calls
from quietwork.runs.replay.history import History, StoredCall
from quietwork.runs.replay.keys import Site, prefix_of
from quietwork.runs.replay.messages import CallKind, Reply, Request
from quietwork.values.codec import plain_value


@dataclass(slots=True, eq=False)
class JournalCall:
    request: Request
    key: str = ""
    stored: StoredCall | None = None
    detail: dict[str, Any] | None = None
    """Extra fields to store with the call."""
    sequence: int | None = None
    """The sequence of the entry that answers the call, or of its cancellation."""
    unwritten: Reply | None = None
    reply: Reply | None = None
    """A reply is in `unwritten` until its entry is on disk, and then here until it is delivered."""
    pending: asyncio.Task[None] | asyncio.TimerHandle | None = None
    """A task or a timer to cancel along with the call."""
    waits_inside: int = 0
    has_inner_calls: bool = False
    deadline: int | None = None
    """While it waits for a time, that time in Unix milliseconds."""
    earlier: tuple[int, ...] = ()
    """The sequences of its `expecting` event, or of the `retrying` event of each failed try."""
    is_changed: bool = False
    """This call, or a step around it, replaces a stored call with other arguments.

    Such a call does not count as progress.
    """
    is_cut_off: bool = False
    """The attempt ended a call inside this step, so what the step returns is incomplete."""
    is_over: bool = False
    """The function has been answered, or has cancelled it."""

    @property
    def site(self) -> Site:
        return Site(self.request.inside, self.request.kind, self.request.name)

    @property
    def words(self) -> str:
        return f'{self.request.kind} "{self.request.name}"'

    def note(self, **fields: Any) -> None:
        self.detail = (self.detail or {}) | fields


class CallTable:
    """The calls of one attempt, by their numbers."""

    __slots__ = ("_closed", "open")

    def __init__(self) -> None:
        self.open: dict[int, JournalCall] = {}
        # A cancellation may cross with the answer. Plain tuples cost the garbage collector nothing.
        self._closed: dict[int, tuple[str, CallKind, str, str, int | None]] = {}

    @property
    def count(self) -> int:
        return len(self.open) + len(self._closed)

    def close(self, call: JournalCall) -> None:
        request, call.is_over, call.reply = call.request, True, None
        self.open.pop(request.number, None)
        facts = call.key, request.kind, request.inside, request.name, call.sequence
        self._closed[request.number] = facts

    def get(self, number: int) -> JournalCall | None:
        if number not in self._closed:
            return self.open.get(number)
        key, kind, inside, name, sequence = self._closed[number]
        return JournalCall(Request(number, kind, inside, name), key, sequence=sequence)

    def sequence_of(self, number: int | None) -> int | None:
        call = None if number is None else self.get(number)
        return call.sequence if call else None


class Matcher:
    def __init__(self, history: History) -> None:
        self._history = history
        # For identical calls: how many there have been, and the first one's variant.
        self._seen: dict[str, tuple[int, str]] = {}
        self._names: set[str] = set()
        self._format_2 = Format2Calls(history) if history.format_2 else None

    def match(self, call: JournalCall) -> None:
        """Give the call its key, and claim the stored call that it repeats.

        A new wait gets its key only when it is stored.
        """
        request = call.request
        if request.kind == "defer":
            old = self._format_2 and self._format_2.claim(request, "?", is_stored=False)
            duration = request.payload.total_seconds()
            call.stored = old or self._history.claim_wait(request.inside, duration)
            call.key = call.stored.key if call.stored else ""
            return
        identical = f"{prefix_of(request.inside, request.kind, request.name)}@{request.digest}"
        count, variant = self._seen.get(identical) or (0, request.variant)
        if request.name not in self._names:
            self._names.add(check_name(request.name, "name"))
        if variant != request.variant and self._format_2 is None:
            raise NotStorable(_ambiguous(call))
        self._seen[identical] = count + 1, variant
        call.key = f"{identical}#{count + 1}"
        call.stored = self._history.claim(call.key)
        if call.stored is None and request.kind == "child" and self._history.upgraded_children:
            arguments = plain_value(request.payload[0])
            call.stored = self._history.claim_upgraded(call.site, arguments)
        if self._format_2 is not None and request.kind != "outcome":
            old = self._format_2.claim(request, call.key, is_stored=call.stored is not None)
            call.stored = call.stored or old


def _ambiguous(call: JournalCall) -> str:
    difference = (
        "other settings"
        if call.request.kind == "child"
        else "another function, other captured values or another object that cannot be serialized"
    )
    return (
        f"{call.words}: an earlier call has the same name and arguments, and this one has"
        f" {difference}. A resumed run could not tell them apart. Pass the item, or a counter, as"
        " an argument."
    )
