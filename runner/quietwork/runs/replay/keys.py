"""Keys, which tell a call from the run's other calls and are the same in every attempt.

A key is that of the enclosing step, and then `/`, a letter for the kind, the name's length, `:`
and the name. After the name come `@digest` and `#count`, the count among identical calls. A wait
has only `#@sequence`. Format 2 has no digests.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

from quietwork.runs.replay.messages import CallKind

_KINDS: dict[str, CallKind] = {
    "s": "step",
    "c": "child",
    "d": "defer",
    "o": "outcome",
    "r": "receive",
}
_HEAD = re.compile(r"/([a-z])(\d+):")


class Site(NamedTuple):
    """A call without its arguments."""

    inside: str
    kind: CallKind
    name: str


def prefix_of(inside: str, kind: CallKind, name: str) -> str:
    return f"{inside}/{kind[0]}{len(name)}:{name}"


def parts_of(key: str) -> Iterator[tuple[str, Site]]:
    """The key and the site of each enclosing step, outermost first, and then of the call itself."""
    start = 0
    while head := _HEAD.match(key, start):
        after_name = head.end() + int(head[2])
        end = key.find("/", after_name) % (len(key) + 1)
        yield key[:end], Site(key[:start], _KINDS[head[1]], key[head.end() : after_name])
        start = end
