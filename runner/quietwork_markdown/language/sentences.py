"""Quoting a page."""

import re

_MARKERS = r"(?:[ \t>]|[-*+] (?:\[.\] )?|\d+[.)] |#{1,6} )*"
_BLOCK_BREAK = re.compile(
    r"\n[ \t\r>]*\n|\n(?=[ \t>]*(?:[-*+] |\d+[.)] |#{1,6} |\|))|^(?:#{1,6} |---|>.?\[!).*\n"
    r"|^[^>\n].*\n(?=>)",
    re.MULTILINE,
)
_SENTENCE_END = re.compile(r"""[.!?…][*_"'”’»)]*\s+(?=[*_"'“‘«(]*(\S))|[。！？][*_」』”）]*\s*""")
_ABBREVIATION = re.compile(r"\b(?:[A-Z]|Mrs?|Ms|Dr|St|Mt|Prof|Capt|Lt|Gen|vs|cf|e\.g|i\.e)\.\Z")
_UNBROKEN = re.compile(r"\[\[[^\[\]\n]*\]\]|\[[^\[\]\n]*\]\([^()\n]*\)|`[^`\n]*`")


def line_around(text: str, position: int, most: int = 300) -> str:
    """The sentence around a place, on one line. Past `most` on either side, it is cut at a word."""
    low, high = max(0, position - most), position + most
    breaks = [found.end() for found in _BLOCK_BREAK.finditer(text, low, high)]
    unbroken = _UNBROKEN.sub(lambda found: "[" * len(found[0]), text[low:high])
    breaks += [low + found.end() for found in _SENTENCE_END.finditer(unbroken) if _ends(found)]
    first = max((at for at in breaks if at <= position), default=low)
    last = min((at for at in breaks if at > position), default=high)
    words = re.sub(rf"\A{_MARKERS}|(?<=\n)[ \t>]+", "", text[first:last]).split()
    if first == low > 0:
        words[: len(words) > 1] = ["…"]
    if last == high < len(text):
        words[len(words) - (len(words) > 1) :] = ["…"]
    return " ".join(words)


def _ends(stop: re.Match[str]) -> bool:
    before = stop.string[max(0, stop.start() - 5) : stop.start() + 1]
    return not ((stop[1] or "").islower() or _ABBREVIATION.search(before))
