"""Ranges of a text, as (start, end) offsets: masking them out, and looking a position up."""

from bisect import bisect_right
from collections.abc import Iterable, Iterator
from typing import TypeAlias

Range: TypeAlias = tuple[int, int]


def mask_ranges(
    text: str, ranges: Iterable[Range], filler: str = "\0", *, keep_lines: bool = True
) -> str:
    """The stretches may overlap. Offsets hold."""
    parts, position = [], 0
    for start, end in sorted(ranges):
        if end > (start := max(start, position)):
            lines = text[start:end].split("\n") if keep_lines else [text[start:end]]
            parts += [text[position:start], "\n".join(filler * len(line) for line in lines)]
            position = end
    return "".join(parts) + text[position:]


def split_into_chunks(text: str, length: int = 200_000) -> Iterator[str]:
    """Of whole lines. One call of `re` on a huge page would keep every other thread waiting."""
    start = 0
    while start < len(text):
        end = text.find("\n", start + length) + 1 or len(text)
        yield text[start:end]
        start = end


def in_ranges(ranges: list[Range], position: int) -> bool:
    """They are in order, and apart."""
    index = bisect_right(ranges, position, key=lambda item: item[0])
    return index > 0 and position < ranges[index - 1][1]
