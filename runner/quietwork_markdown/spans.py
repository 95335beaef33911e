"""Replacing stretches of a text, and finding them again in a later version of it."""

import difflib
import re
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

# Comparing takes quadratic time at worst. Past this many pieces, a changed region matches nowhere.
MAX_COMPARED = 5000

_TOKEN = re.compile(r"\w+|\r\n|\W")


class Span(NamedTuple):
    start: int
    end: int
    text: str


def spans_overlap(spans: Sequence[Span]) -> bool:
    return any(a.end > b.start for a, b in pairwise(sort_spans(spans)))


def sort_spans(spans: Sequence[Span]) -> list[Span]:
    return sorted(spans, key=lambda span: span[:2])


def apply_spans(text: str, spans: Sequence[Span]) -> tuple[str, list[Span]]:
    """The new text, and the spans that turn it back."""
    parts, reverse, position, shift = [], [], 0, 0
    for start, end, new in sort_spans(spans):
        parts += [text[position:start], new]
        reverse.append(Span(start + shift, start + shift + len(new), text[start:end]))
        position, shift = end, shift + len(new) - (end - start)
    return "".join([*parts, text[position:]]), reverse


def rebase_spans(spans: Sequence[Span], base: str, current: str) -> list[Span] | None:
    """The spans in `current`, if each is untouched there, with the character on either side."""
    if base == current:
        return list(spans)
    kept = _merge_adjacent(
        _matching_blocks(base.splitlines(True), current.splitlines(True), 0, 0, lines=True)
    )
    result = []
    for start, end, text in spans:
        # A span that is whole lines needs no more than those lines.
        whole = end > start and base[start - 1 : start] in "\r\n" and base[end - 1] in "\r\n"
        low, high = (start, end) if whole else (max(0, start - 1), min(len(base), end + 1))
        place = bisect_right(kept, low, key=lambda block: block[0]) - 1
        if place < 0 or high > kept[place][0] + kept[place][2]:
            return None
        shift = kept[place][1] - kept[place][0]
        # At the text's edge there was no neighbour, so anything but a line end is a new one.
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
    """How many pieces the two share at their start, and how many more at their end."""
    shortest = min(len(old), len(new))
    head = next((i for i in range(shortest) if old[i] != new[i]), shortest)
    tail = next((i for i in range(shortest - head) if old[-1 - i] != new[-1 - i]), shortest - head)
    return head, tail


def _matching_blocks(
    old: list[str], new: list[str], old_at: int, new_at: int, *, lines: bool
) -> Iterator[tuple[int, int, int]]:
    """Where each stretch that both have starts in either, and its length."""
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
