"""Matching the calls that format 2 stored. Its steps have no digests, and go by their order."""

import hashlib
from collections import Counter, defaultdict, deque

from quietwork.runs.replay.history import History, StoredCall
from quietwork.runs.replay.keys import prefix_of
from quietwork.runs.replay.messages import Request


class Format2Calls:
    def __init__(self, history: History) -> None:
        self._history = history
        # By the key that a task's children share, and by a digest of the arguments' text or None.
        self._children: dict[tuple[str, str | None], deque[str]] = defaultdict(deque)
        for name, call in history.format_2.items():
            if call.ending == "child":
                self._children[call.key.removesuffix("*"), call.digest].append(name)
                if not call.key.endswith("*"):  # One that a task or a thread spawned has no order.
                    self._children[call.key, None].append(name)
        self._counts: Counter[str] = Counter()
        self._old_keys = {"": ""}

    def claim(self, request: Request, key: str, *, is_stored: bool) -> StoredCall | None:
        """Every call must come here to be counted, even one that `is_stored` in today's format."""
        prefix = prefix_of(self._old_keys.get(request.inside, "?"), request.kind, request.name)
        if request.kind == "child":
            return None if is_stored else self._child(prefix, request)
        self._counts[prefix] += 1
        self._old_keys[key] = old_key = f"{prefix}#{self._counts[prefix]}"
        return self._history.claim(old_key)

    def _child(self, prefix: str, request: Request) -> StoredCall | None:
        text = request.payload[0].partition("\n")[0]
        digest = hashlib.blake2b(text.encode(), digest_size=8).hexdigest()
        for queue in [digest, None][: 1 + request.sequential]:
            candidates = self._children[prefix, queue]
            while candidates:
                if child := self._history.claim(candidates.popleft()):
                    return child
        return None
