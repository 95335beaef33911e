"""What earlier attempts have stored, and which of it this attempt has claimed.

Steps and replay events share one sequence, which is the order in which the function got their
results. The events are:

    failed, refused   a step raised, or the runner refused a call; `result` has the exception
    cancelled         the function cancelled a call
    elapsed           a wait reached its deadline
    finished          the function saw how a child ended; `result` has that, unless it completed
    recovered         the function went on after these failures; `result` has their sequences
    forgotten         a retry has dropped these failures

`detail` may have a wait's `deadline`, the `corrections` that a step consumed, a failure's `causes`
and failed `children`, the sequence that a cancellation came `after`, and `elapsed`: how many real
seconds into its attempt the call was made or cancelled.
"""

import json
from collections import defaultdict, deque
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Any

from quietwork.checks import MOST_LISTED
from quietwork.feed import in_turns
from quietwork.runs.claims import Claim, StoredStep
from quietwork.runs.replay.failures import Failures
from quietwork.runs.replay.keys import Site, parts_of

_NO_DETAIL: dict[str, Any] = {}


@dataclass(slots=True, eq=False)
class StoredCall:
    key: str
    site: Site
    first: StoredStep
    """The earliest that is stored of it."""
    order: int
    """The sequence of that."""
    detail: dict[str, Any]
    ending: StoredStep | None = None
    """What the function is to get. A wait that has not elapsed has none."""
    ending_order: int = 0
    cancellation: StoredStep | None = None
    expected: bool = True
    """False if it followed a failure that has been forgotten, so the function may not make it."""
    claimed: bool = False


class History:
    def __init__(self) -> None:
        self.next_sequence = 0
        self.failures = Failures()
        self.consumed: set[int] = set()
        """The positions of the corrections that stored steps have consumed."""
        self.format_2: list[StoredCall] = []
        self._calls: dict[str, StoredCall] = {}
        # Each queue is oldest first, and drops claimed calls as they reach its front.
        self._by_ending: deque[StoredCall] = deque()
        self._by_site: dict[Site, deque[StoredCall]] = defaultdict(deque)
        self._waits: dict[tuple[str, str | None], deque[StoredCall]] = defaultdict(deque)
        self._expected_waits: deque[StoredCall] = deque()

    @classmethod
    async def load(
        cls, claim: Claim, read: Callable[[int, int, bool], Awaitable[list[StoredStep]]]
    ) -> "History":
        """`read` takes an offset, a limit and whether to read events."""
        entries: list[tuple[int, StoredStep]] = []
        for events, count in ((False, claim.run.steps), (True, claim.events)):
            for offset in range(0, count, MOST_LISTED):
                page = await read(offset, min(MOST_LISTED, count - offset), events)
                entries += [
                    (position if entry.sequence is None else entry.sequence, entry)
                    for position, entry in enumerate(page, offset)
                ]
        entries.sort(key=lambda entry: entry[0])
        await (history := cls())._build(entries)
        return history

    def claim(self, key: str) -> StoredCall | None:
        if (call := self._calls.pop(key, None)) is not None:
            call.claimed = True
        return call

    def claim_wait(self, inside: str, duration: str) -> StoredCall | None:
        """The next one. Of those that were waiting at the same time, one of this duration."""
        first, alike = (_front(self._waits.get((inside, name))) for name in (None, duration))
        if alike and (first is None or first.ending is None or alike.order < first.ending_order):
            first = alike
        return first and self.claim(first.key)

    def is_unclaimed_before(self, order: int) -> bool:
        """Whether a call that finished earlier than this has yet to be made again."""
        first = _front(self._by_ending)
        return first is not None and first.ending_order < order

    def unclaimed_at(self, site: Site) -> StoredCall | None:
        return _front(self._by_site.get(site)) if self._by_site else None

    def mark_changed(self, site: Site) -> None:
        """The call that `unclaimed_at` gave can still be claimed, and marks no other as changed."""
        self._by_site[site].popleft()

    def has_wait_ahead(self) -> bool:
        return _front(self._expected_waits) is not None

    def unclaimed(self) -> list[StoredCall]:
        return [call for call in self._calls.values() if call.expected]

    async def _build(self, entries: list[tuple[int, StoredStep]]) -> None:
        forgotten: set[int] = set()
        # A call between a forgotten failure and the retry may belong to the failure's branch.
        doubtful: set[int] = set()
        for order, entry in entries:
            if entry.kind == "forgotten":
                forgotten.update(dropped := json.loads(entry.result))
                doubtful.update(range(min(dropped), order))
        calls: dict[str, StoredCall] = {}
        async for order, entry in in_turns(entries):
            self.next_sequence = order + 1
            if entry.kind == "recovered":
                self.failures.restore_recovered(json.loads(entry.result))
            elif entry.kind != "forgotten" and order not in forgotten:
                self._add(calls, order, entry, expected=order not in doubtful)
        # The function does not enter a step that has ended, so what is inside one is not replayed.
        over = {key for key, call in calls.items() if call.ending or call.cancellation}
        async for call in in_turns(calls.values()):
            enclosing = [*parts_of(call.site.inside)]
            if not any(key in over for key, _ in enclosing):
                self._index(call, enclosing)
        self._by_ending = deque(sorted(self._by_ending, key=lambda call: call.ending_order))

    def _add(
        self, calls: dict[str, StoredCall], order: int, entry: StoredStep, *, expected: bool
    ) -> None:
        *_, (_, site) = parts_of(entry.key)
        detail = json.loads(entry.detail) if entry.detail else _NO_DETAIL
        self.consumed.update(detail.get("corrections", ()))
        # In format 2, the children of one task share a key.
        name = entry.key if entry.sequence is not None or entry.kind != "child" else str(order)
        if (call := calls.get(name)) is None:
            call = calls[name] = StoredCall(entry.key, site, entry, order, detail)
            call.expected = expected
        if entry.kind == "cancelled":
            call.cancellation = entry
        elif entry.kind != "defer" or entry.sequence is None:  # Format 2 stored a wait as elapsed.
            call.ending, call.ending_order = entry, order
        self.failures.restore(entry, site.inside, detail)

    def _index(self, call: StoredCall, enclosing: list[tuple[str, Site]]) -> None:
        if call.ending and not call.cancellation:
            self._by_ending.append(call)
        if call.first.sequence is None:
            self.format_2.append(call)
            return
        for key, site in enclosing:  # An unfinished step is known only by what is stored inside it.
            if key not in self._calls:
                self._calls[key] = StoredCall(key, site, call.first, call.order, call.detail)
                self._calls[key].expected = call.expected
                self._by_site[site] += [self._calls[key]] * call.expected
        self._calls[call.key] = call
        if call.site.kind == "defer":
            self._waits[call.site.inside, call.first.name].append(call)
            if call.expected:
                self._waits[call.site.inside, None].append(call)
                self._expected_waits.append(call)
        elif call.expected and call.site.kind != "outcome":
            self._by_site[call.site].append(call)


def _front(calls: deque[StoredCall] | None) -> StoredCall | None:
    while calls and calls[0].claimed:
        calls.popleft()
    return calls[0] if calls else None
