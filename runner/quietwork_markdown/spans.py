"""Edits to a text as spans: applying them, rebasing them onto a later version, and diffing."""

import difflib
import re
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

# Diffing takes quadratic time at worst, so a changed region with more lines or tokens than this is
# treated as entirely new.
MAX_COMPARED = 5000

_TOKEN = re.compile(r"\w+|\r\n|\W")


class Span(NamedTuple):
    """An edit that replaces the characters from `start` to `end` with `text`."""

    start: int
    end: int
    text: str


def spans_overlap(spans: Sequence[Span]) -> bool:
    return any(a.end > b.start for a, b in pairwise(sort_spans(spans)))


def sort_spans(spans: Sequence[Span]) -> list[Span]:
    return sorted(spans, key=lambda span: span[:2])


def apply_spans(text: str, spans: Sequence[Span]) -> tuple[str, list[Span]]:
    """Return the edited text, and the spans that would undo the edit."""
    parts, reverse, position, shift = [], [], 0, 0
    for start, end, new in sort_spans(spans):
        parts += [text[position:start], new]
        reverse.append(Span(start + shift, start + shift + len(new), text[start:end]))
        position, shift = end, shift + len(new) - (end - start)
    return "".join([*parts, text[position:]]), reverse


def rebase_spans(spans: Sequence[Span], base: str, current: str) -> list[Span] | None:
    """Move spans that were made against `base` to their positions in `current`.

    Return None if the text under any span, or the character on either side of it, has changed.
    """
    if base == current:
        return list(spans)
    blocks = _merge_adjacent(
        _matching_blocks(base.splitlines(True), current.splitlines(True), 0, 0, lines=True)
    )
    result = []
    for start, end, text in spans:
        # A span of whole lines needs only those lines to be unchanged.
        whole = end > start and base[start - 1 : start] in "\r\n" and base[end - 1] in "\r\n"
        low, high = (start, end) if whole else (max(0, start - 1), min(len(base), end + 1))
        index = bisect_right(blocks, low, key=lambda block: block[0]) - 1
        if index < 0 or high > blocks[index][0] + blocks[index][2]:
            return None
        shift = blocks[index][1] - blocks[index][0]
        # A span at the edge of the text had no neighbour, so anything but a line ending there is a
        # change.
        before, after = current[start + shift - 1 : start + shift], current[end + shift :][:1]
        if (start == 0 or whole) and start + shift and before not in "\r\n":
            return None
        if end == len(base) and not whole and after not in "\r\n":
            return None
        result.append(Span(start + shift, end + shift, text))
    return result


def unified_diff(path: str, before: str | None, after: str) -> str:
    old, new = (before or "").splitlines(), after.splitlines()
    names = ("/dev/null" if before is None else f"a/{path}", f"b/{path}")
    return "".join(f"{line}\n" for line in difflib.unified_diff(old, new, *names, n=2, lineterm=""))


def common_prefix_and_suffix(old: list[str], new: list[str]) -> tuple[int, int]:
    """How many items the lists share at their start, and how many more at their end."""
    shortest = min(len(old), len(new))
    head = next((i for i in range(shortest) if old[i] != new[i]), shortest)
    tail = next((i for i in range(shortest - head) if old[-1 - i] != new[-1 - i]), shortest - head)
    return head, tail


def _matching_blocks(
    old: list[str], new: list[str], old_at: int, new_at: int, *, lines: bool
) -> Iterator[tuple[int, int, int]]:
    """Yield (old offset, new offset, length) for unchanged text, by lines and then by tokens."""
    olds = list(accumulate(map(len, old), initial=old_at))
    news = list(accumulate(map(len, new), initial=new_at))
    head, tail = common_prefix_and_suffix(old, new)
    yield old_at, new_at, olds[head] - old_at
    a, b = old[head : len(old) - tail], new[head : len(new) - tail]
    if max(len(a), len(b)) <= MAX_COMPARED:
        for tag, i, j, k, m in difflib.SequenceMatcher(None, a, b, len(a) > 1000).get_opcodes():
            if tag == "equal":
                yield olds[head + i], news[head + k], olds[head + j] - olds[head + i]
            elif tag == "replace" and lines:
                was, now = _TOKEN.findall("".join(a[i:j])), _TOKEN.findall("".join(b[k:m]))
                yield from _matching_blocks(was, now, olds[head + i], news[head + k], lines=False)
    yield olds[-1 - tail], news[-1 - tail], olds[-1] - olds[-1 - tail]


def _merge_adjacent(blocks: Iterator[tuple[int, int, int]]) -> list[tuple[int, int, int]]:
    joined: list[tuple[int, int, int]] = []
    for old, new, length in blocks:
        if joined and (joined[-1][0] + joined[-1][2], joined[-1][1] + joined[-1][2]) == (old, new):
            joined[-1] = (*joined[-1][:2], joined[-1][2] + length)
        elif length:
            joined.append((old, new, length))
    return joined
