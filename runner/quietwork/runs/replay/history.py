"""What earlier attempts have stored, and which of it this attempt has claimed.

Steps and replay events share one sequence, which is the order in which the function got their
results. The events are:

    failed, refused   a step raised, or the runner refused a call; `result` has the exception
    cancelled         the function cancelled a call
    elapsed           a wait reached its deadline
    expecting         the function reached a `receive`
    returned          a cancelled `receive` put its message back; `result` has that one's position
    retrying          a step failed, and has a retry of its own
    finished          the function saw how a child ended; `result` has that, unless it completed
    recovered         the function went on after these failures; `result` has their sequences
    forgotten         a retry has dropped these failures

`detail` may have a wait's `deadline` and `duration`, the `corrections` that a step consumed, the
position of the `message` that a `receive` took, a child's `version`, a failure's `causes`, failed
`children`, `earlier` events and `had_retries`, the sequence that a cancellation came `after`, and
`elapsed`: how many real seconds into its attempt the call was made or cancelled.
"""

import json
from collections import defaultdict, deque
from collections.abc import Awaitable, Callable
from typing import Any, NamedTuple

from quietwork.checks import MAX_PAGE_SIZE
from quietwork.runs.claims import Claim, StepList, StoredStep
from quietwork.runs.replay.failures import Failures
from quietwork.runs.replay.keys import Site, parts_of
from quietwork.subscriptions import yielding_to_loop
from quietwork.values.digests import digest_of


class StoredCall(NamedTuple):
    """All that is stored of one call."""

    key: str
    at: int
    """When it was first stored, in Unix milliseconds."""
    order: int
    """The sequence of that entry."""
    detail_text: str | None
    is_format_2: bool
    digest: str | None
    expected: bool
    """False if it followed a failure that has been forgotten, so the function may not make it."""
    ending: str | None = None
    """The kind of the entry that the function is to get. A wait that has not elapsed has none."""
    result: str = ""
    ending_order: int = 0
    cancellation: tuple[int, float] | None = None
    """Its sequence, and its `elapsed`."""
    earlier: tuple[int, ...] = ()
    """The sequences of its `expecting` and `retrying` events."""

    @property
    def detail(self) -> dict[str, Any]:
        return dict(json.loads(self.detail_text or "{}"))

    @property
    def site(self) -> Site:
        *_, (_, site) = parts_of(self.key)
        return site


class History:
    def __init__(self) -> None:
        self.next_sequence = 0
        self.failures = Failures()
        self.consumed: set[int] = set()
        """The positions of the corrections that stored steps have consumed."""
        self.received: set[int] = set()
        """The positions of the messages that stored calls have taken."""
        self.upgraded_children: dict[tuple[Site, str], deque[str]] = defaultdict(deque)
        """The keys of children of an older version, by a digest of their upgraded arguments."""
        self.format_2: dict[str, StoredCall] = {}
        """By the name under which each is claimed."""
        # Those that are unclaimed, as plain tuples, which cost the garbage collector nothing.
        self._calls: dict[str, tuple[Any, ...]] = {}
        # Each queue has keys, oldest first, and drops claimed ones as they reach its front.
        self._by_ending: deque[str] = deque()
        self._by_site: dict[Site, deque[str]] = defaultdict(deque)
        self._unexpected: dict[Site, deque[str]] = defaultdict(deque)
        self._waits: dict[tuple[str, float | None], deque[str]] = defaultdict(deque)
        self._expected_waits: deque[str] = deque()

    @classmethod
    async def load(
        cls, claim: Claim, read: Callable[[int, int, StepList], Awaitable[list[StoredStep]]]
    ) -> "History":
        """`read` takes an offset, a limit and the list to read."""
        entries: dict[int, tuple[Any, ...]] = {}
        forgetting: list[tuple[int, list[int]]] = []
        counts: dict[StepList, int] = {"steps": claim.run.steps, "events": claim.events}
        for which, count in counts.items():
            for offset in range(0, count, MAX_PAGE_SIZE):
                page = await read(offset, min(MAX_PAGE_SIZE, count - offset), which)
                for position, entry in enumerate(page, offset):
                    order = position if entry.sequence is None else entry.sequence
                    entries[order] = tuple(entry)
                    if entry.kind == "forgotten":
                        forgetting.append((order, json.loads(entry.result)))
        await (history := cls())._build(entries, forgetting)
        return history

    def claim(self, key: str) -> StoredCall | None:
        fields = self._calls.pop(key, None)
        return None if fields is None else StoredCall._make(fields)

    def add_upgraded(self, child: StoredCall, arguments: dict[str, Any]) -> None:
        """A `spawn` with these plain JSON arguments is also that child."""
        self.upgraded_children[child.site, digest_of((), arguments)[0]].append(child.key)

    def claim_upgraded(self, site: Site, arguments: dict[str, Any]) -> StoredCall | None:
        child = self._front(self.upgraded_children.get((site, digest_of((), arguments)[0])))
        return child and self.claim(child.key)

    def claim_wait(self, inside: str, duration: float) -> StoredCall | None:
        """The next one. Of those that were waiting at the same time, one of exactly this duration.

        Tasks that pause outside their steps may reach their waits in another order each time.
        """
        first, alike = (self._front(self._waits.get((inside, it))) for it in (None, duration))
        if alike and (first is None or first.ending is None or alike.order < first.ending_order):
            first = alike
        return first and self.claim(first.key)

    def is_unclaimed_before(self, order: int) -> bool:
        """Whether a call that finished earlier than this has yet to be made again."""
        first = self._front(self._by_ending) if self._by_ending else None
        return first is not None and first.ending_order < order

    def unclaimed_at(self, site: Site) -> StoredCall | None:
        return self._front(self._by_site.get(site))

    def newest_version_at(self, site: Site) -> int:
        """The version of the task that made the last unclaimed call at the site. There is one."""
        key = next(key for key in reversed(self._by_site[site]) if key in self._calls)
        return int(StoredCall._make(self._calls[key]).detail.get("run_version", 1))

    def mark_changed(self, site: Site) -> None:
        """The call that `unclaimed_at` gave can still be claimed, and marks no other as changed."""
        self._by_site[site].popleft()

    def replaces_unexpected(self, site: Site) -> bool:
        """As a step that reports an error does, in each attempt. Each stored call says so once."""
        keys = self._unexpected.get(site)
        return bool(keys and self._front(keys) and keys.popleft())

    def has_wait_ahead(self) -> bool:
        return self._front(self._expected_waits) is not None

    def unclaimed(self) -> list[StoredCall]:
        return [call for call in map(StoredCall._make, self._calls.values()) if call.expected]

    async def _build(
        self, entries: dict[int, tuple[Any, ...]], forgetting: list[tuple[int, list[int]]]
    ) -> None:
        forgotten = {sequence for _, dropped in forgetting for sequence in dropped}
        # A call between a forgotten failure and the retry may belong to the failure's branch.
        doubtful = {each for order, dropped in forgetting for each in range(min(dropped), order)}
        async for order in yielding_to_loop(sorted(entries)):
            entry, self.next_sequence = StoredStep._make(entries.pop(order)), order + 1
            if entry.kind == "recovered":
                self.failures.restore_recovered(json.loads(entry.result))
            elif entry.kind != "forgotten" and order not in forgotten:
                self._add(order, entry, expected=order not in doubtful)
        left_out: list[str] = []
        async for name in yielding_to_loop(list(self._calls)):
            if not self._index(name, StoredCall._make(self._calls[name])):
                left_out.append(name)
        for name in left_out:
            del self._calls[name]

    def _add(self, order: int, entry: StoredStep, *, expected: bool) -> None:
        is_old = entry.sequence is None
        # In format 2, the children of one task share a key.
        name = str(order) if is_old and entry.kind == "child" else entry.key
        known = self._calls.get(name)
        call = (
            StoredCall._make(known)
            if known
            else StoredCall(
                entry.key, entry.at, order, entry.detail, is_old, entry.digest, expected
            )
        )
        detail = json.loads(entry.detail) if entry.detail else {}
        self.consumed.update(detail.get("corrections", ()))
        if entry.is_event:
            self.failures.restore(entry, call.site.inside, detail)
        if entry.kind == "cancelled":
            call = call._replace(cancellation=(order, detail["elapsed"]))
        elif entry.kind in ("expecting", "retrying"):
            call = call._replace(earlier=(*call.earlier, order), detail_text=entry.detail)
        elif entry.kind == "returned":
            self.received.discard(int(entry.result))
            call = call._replace(ending=None)
        elif entry.kind == "receive":
            self.received.add(detail["message"])
            both = json.dumps(call.detail | detail)
            call = call._replace(ending="receive", result=entry.result, ending_order=order)
            call = call._replace(detail_text=both)
            self._by_ending.append(name)
        elif entry.kind != "defer" or is_old:  # Format 2 stored a wait once it had elapsed.
            call = call._replace(ending=entry.kind, result=entry.result, ending_order=order)
            self._by_ending.append(name)
        self._calls[name] = tuple(call)

    def _index(self, name: str, call: StoredCall) -> bool:
        """Return False if it is inside a step that has ended, which the function does not enter."""
        *enclosing, (_, site) = parts_of(call.key)
        outer = [StoredCall._make(self._calls[key]) for key, _ in enclosing if key in self._calls]
        if any(step.ending or step.cancellation for step in outer):
            return False
        if call.is_format_2:
            self.format_2[name] = call
            return True
        for key, its_site in enclosing:  # An unfinished step is known only by what is inside it.
            if key not in self._calls:
                unfinished = call._replace(key=key, ending=None, cancellation=None, earlier=())
                self._calls[key] = tuple(unfinished)
                (self._by_site if call.expected else self._unexpected)[its_site].append(key)
        if site.kind == "defer":
            self._waits[site.inside, call.detail["duration"]].append(name)
            if call.expected:
                self._waits[site.inside, None].append(name)
                self._expected_waits.append(name)
        elif site.kind == "receive":
            self._expected_waits += [name] * call.expected
        elif site.kind != "outcome":
            (self._by_site if call.expected else self._unexpected)[site].append(name)
        return True

    def _front(self, keys: deque[str] | None) -> StoredCall | None:
        while keys:
            if fields := self._calls.get(keys[0]):
                call = StoredCall._make(fields)
                if not (call.cancellation and keys is self._by_ending):
                    return call
            keys.popleft()
        return None
