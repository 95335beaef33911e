"""Quoting a page."""

import re


def line_around(text: str, position: int, most: int = 300) -> str:
    """The sentence or so around a place, on one line."""
    start = max(text.rfind("\n\n", 0, position), text.rfind("\n\r\n", 0, position), 0)
    block = text[max(start, position - most) : position + most]
    offset = position - max(start, position - most)
    breaks = re.compile(r"(?<=[.!?])\s+(?=[A-Z\[])|\n\s*\n|\n(?=\s*(?:[-*+>|#]|\d+\.))|(?<=---)\s")
    unbroken = re.sub(r"\[\[[^\[\]\n]*\]\]", lambda link: "[" * len(link[0]), block)
    ends = [found.end() for found in breaks.finditer(unbroken)]
    first = max((end for end in ends if end <= offset), default=0)
    last = min((end for end in ends if end > offset), default=len(block))
    return " ".join(block[first:last].split()).lstrip("-*+># ")
