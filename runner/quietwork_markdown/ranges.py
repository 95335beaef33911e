"""Ranges of a text, as (start, end) offsets: masking them out, and looking a position up."""

from bisect import bisect_right
from collections.abc import Iterable, Iterator
from typing import TypeAlias

Range: TypeAlias = tuple[int, int]


def mask_ranges(
    text: str, ranges: Iterable[Range], filler: str = "\0", *, keep_lines: bool = True
) -> str:
    """Overwrite the ranges, which may overlap, with `filler`. Offsets do not change."""
    parts, position = [], 0
    for start, end in sorted(ranges):
        if end > (start := max(start, position)):
            lines = text[start:end].split("\n") if keep_lines else [text[start:end]]
            parts += [text[position:start], "\n".join(filler * len(line) for line in lines)]
            position = end
    return "".join(parts) + text[position:]


def split_into_chunks(text: str, length: int = 200_000) -> Iterator[str]:
    """Yield chunks of whole lines. One `re` call on a huge page would hold the GIL too long."""
    start = 0
    while start < len(text):
        end = text.find("\n", start + length) + 1 or len(text)
        yield text[start:end]
        start = end


def in_ranges(ranges: list[Range], position: int) -> bool:
    """Whether a range contains the position. The ranges must be sorted and must not overlap."""
    index = bisect_right(ranges, position, key=lambda item: item[0])
    return index > 0 and position < ranges[index - 1][1]
