"""Finding the sentences of a Markdown text."""

import re

_MARKERS = r"(?:[ \t>]|[-*+] (?:\[.\] )?|\d+[.)] |#{1,6} )*"
_BLOCK_BREAK = re.compile(
    r"\n[ \t\r>]*\n|\n(?=[ \t>]*(?:[-*+] |\d+[.)] |#{1,6} |\|))|^(?:#{1,6} |---|>.?\[!).*\n"
    r"|^[^>\n].*\n(?=>)",
    re.MULTILINE,
)
_SENTENCE_END = re.compile(r"""[.!?…][*_"'”’»)]*\s+(?=[*_"'“‘«(]*(\S))|[。！？][*_」』”）]*\s*""")
_ABBREVIATION = re.compile(r"\b(?:[A-Z]|Mrs?|Ms|Dr|St|Mt|Prof|Capt|Lt|Gen|vs|cf|e\.g|i\.e)\.\Z")
_LINK_OR_CODE = re.compile(r"\[\[[^\[\]\n]*\]\]|\[[^\[\]\n]*\]\([^()\n]*\)|`[^`\n]*`")

_SENTENCE_OR_LINE_BREAK = re.compile(r"(?<=[.!?])\s+|(?<=[。！？])|[\r\n]+")

_SENTENCE_OR_BLOCK_BREAK = re.compile(r"(?<=[.!?])\s+|\n\s*\n|\n(?=\s*[-*#>])")


def sentence_around(text: str, position: int, max_reach: int = 300) -> str:
    """The sentence that contains the position, on one line and without block markers.

    It is cut at a word, with an ellipsis, `max_reach` characters to either side of the position.
    """
    low, high = max(0, position - max_reach), position + max_reach
    breaks = [found.end() for found in _BLOCK_BREAK.finditer(text, low, high)]
    unbroken = _LINK_OR_CODE.sub(lambda found: "[" * len(found[0]), text[low:high])
    breaks += [
        low + found.end() for found in _SENTENCE_END.finditer(unbroken) if _ends_sentence(found)
    ]
    first = max((at for at in breaks if at <= position), default=low)
    last = min((at for at in breaks if at > position), default=high)
    words = re.sub(rf"\A{_MARKERS}|(?<=\n)[ \t>]+", "", text[first:last]).split()
    if first == low > 0:
        words[: len(words) > 1] = ["…"]
    if last == high < len(text):
        words[len(words) - (len(words) > 1) :] = ["…"]
    return " ".join(words)


def _ends_sentence(stop: re.Match[str]) -> bool:
    before = stop.string[max(0, stop.start() - 5) : stop.start() + 1]
    return not ((stop[1] or "").islower() or _ABBREVIATION.search(before))


def split_sentences_and_lines(text: str) -> list[str]:
    """Split roughly, after each sentence and at every line break."""
    return _SENTENCE_OR_LINE_BREAK.split(text)


def split_sentences_and_blocks(text: str) -> list[str]:
    """Split roughly, after each sentence and between blocks. A wrapped sentence stays whole."""
    return _SENTENCE_OR_BLOCK_BREAK.split(text)
