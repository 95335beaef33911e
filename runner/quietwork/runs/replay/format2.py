"""Matching the calls that format 2 stored. Its steps have no digests, and go by their order."""

import hashlib
from collections import Counter, defaultdict, deque

from quietwork.runs.replay.history import StoredCall
from quietwork.runs.replay.keys import prefix_of
from quietwork.runs.replay.messages import Request


class Format2Calls:
    def __init__(self, calls: list[StoredCall]) -> None:
        self._calls = {call.key: call for call in calls if call.site.kind != "child"}
        # By the key that a task's children share, and by a digest of the arguments' text or None.
        self._children: dict[tuple[str, str | None], deque[StoredCall]] = defaultdict(deque)
        for call in calls:
            if call.site.kind == "child":
                self._children[call.key.removesuffix("*"), call.first.digest].append(call)
                if not call.key.endswith("*"):  # One that a task or a thread spawned has no order.
                    self._children[call.key, None].append(call)
        self._counts: Counter[str] = Counter()
        self._old_keys = {"": ""}

    def claim(self, request: Request, key: str, *, is_stored: bool) -> StoredCall | None:
        """Every call must come here to be counted, even one that `is_stored` in today's format."""
        prefix = prefix_of(self._old_keys.get(request.inside, "?"), request.kind, request.name)
        if request.kind == "child":
            found = None if is_stored else self._child(prefix, request)
        else:
            self._counts[prefix] += 1
            self._old_keys[key] = old_key = f"{prefix}#{self._counts[prefix]}"
            found = self._calls.pop(old_key, None)
        if found is not None:
            found.claimed = True
        return found

    def _child(self, prefix: str, request: Request) -> StoredCall | None:
        text = request.payload[0].partition("\n")[0]
        digest = hashlib.blake2b(text.encode(), digest_size=8).hexdigest()
        for queue in [digest, None][: 1 + request.sequential]:
            candidates = self._children[prefix, queue]
            while candidates:
                if not (candidate := candidates.popleft()).claimed:
                    return candidate
        return None
