"""What a page says around one value: its unit, its words, and what it stands under."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

from quietwork_markdown.historical import is_historical_name
from quietwork_markdown.language.scripts import CJK, LETTER
from quietwork_markdown.language.vocabulary import STOP_WORDS
from quietwork_markdown.prose import Prose
from quietwork_markdown.stripping import strip_urls_and_tags

NUMBER = re.compile(rf"(?<!{LETTER})(?<![-.,:/])\d+(?:[.,]\d+)*(?![-.,:/]?\d)")

_WORD = re.compile(rf"(?=([{CJK}]{{2}}))|((?<!{LETTER})[^\W\d_{CJK}]{LETTER}+)")
_SENTENCE_END = re.compile(r"(?<=[.!?])[*_)\"]*\s+(?![a-z\d])|[。！？]")
_BLOCK_START = re.compile(r"\n[ \t\r>]*(?=\n|[-*+] |\d+[.)] |[|#]|[\w -]{1,30}::? |\*\*|---)")
_LABEL = re.compile(r"[^\w\n]*[^:：\n]{1,40}[:：][:*_ \t\"'$€£]*\Z")
_AFTER = re.compile(rf"[*_\]) +-]*(%|[{CJK}]|[^\W\d_]+)((?:[ /]+[^\W\d_]+){{0,2}})")
_LOOKS_BACK = re.compile(
    r"(?i)\b(?:formerly|previously|originally|used to|no longer|renamed|legacy|deprecated)\b"
    r"|^\W*\d{4}-\d\d-\d\d"
)


@dataclass(frozen=True, slots=True)
class Statement:
    text: str
    words: dict[str, str]
    """Of its sentence, or its row and column, by their stems."""
    around: dict[str, str]
    """Of the heading above it, and of its page's title."""
    unit: str
    following: set[str]
    """The stems of the next few words, in which another statement's unit may be."""
    is_labelled: bool
    """It is a field's value, a cell, or follows a label. Such a value is about its own page."""
    is_past: bool
    block: tuple[int, int]
    heading: str


def statement_at(prose: Prose, title: str, start: int, end: int) -> Statement:
    text = prose.text
    low = max(0, start - 600)
    low = max([low, *(found.end() for found in _BLOCK_START.finditer(text, low, start))])
    high = found.start() if (found := _BLOCK_START.search(text, end, end + 600)) else end + 600
    left, right = strip_urls_and_tags(text[low:start]), strip_urls_and_tags(text[end:high])
    column = ""
    if in_table := prose.in_table(start):
        column = _column_of(text, start)
    else:
        left, right = _SENTENCE_END.split(left)[-1], _SENTENCE_END.split(right)[0]
    said = " ".join(f"{left}{text[start:end]}{right}".split())
    unit, following = _unit_of(left, right)
    words, heading = words_in(f"{column} {left} {right}"), prose.heading_above(start)
    return Statement(
        text=said,
        words=words,
        around=words_in(f"{strip_urls_and_tags(heading)} {title}"),
        unit=unit,
        following=following,
        is_labelled=in_table or bool(_LABEL.match(left)) or len(words) < 2,
        is_past=is_historical_name(heading) or bool(_LOOKS_BACK.search(said)),
        block=(low, high),
        heading=heading,
    )


def words_in(text: str) -> dict[str, str]:
    found = (pair or word.lower() for pair, word in _WORD.findall(text.replace("_", " ")))
    return {stem_of(word): word for word in found if word not in STOP_WORDS}


def stem_of(word: str) -> str:
    word = word.lower()
    return (re.sub(r"(?:ing|ed|es|e|s)$", "", word) if len(word) > 4 else word.rstrip("s") or word)[
        :7
    ]


def spellings_of(value: str, unit: str) -> list[str]:
    """As a search for words would need them."""
    forms = {value, value.replace(",", ""), re.sub(r"(?<=\d) (?=[^\W\d])", "", value)}
    forms |= {f"{int(value):,}"} if value.isascii() and value.isdigit() else set()
    return sorted(forms | {f"{form}{unit}" for form in forms if unit.isalpha() and len(unit) <= 3})


def places_of(value: str, text: str) -> Iterator[tuple[int, int]]:
    """With or without commas for thousands, and a space before a unit."""
    if NUMBER.fullmatch(value):
        bare = value.replace(",", "")
        found = (m for m in NUMBER.finditer(text) if m[0].replace(",", "") == bare)
        return (m.span() for m in found if not re.match(rf"(?:{LETTER}){{5}}", text[m.end() :][:5]))
    pattern = re.sub(r"(?<=\d)\\ ", r"\\ ?", re.escape(value)).replace(r"\ ", r"\s")
    edge = rf"(?<!{LETTER})(?<![-/])(?<!\d[.,:]){pattern}(?!{LETTER}|[-.,:/]\d|-{LETTER})"
    return (found.span() for found in re.finditer(edge, text))


def spelled_like(new: str, old: str, found: str) -> str:
    """The new value, as this page spells the old."""
    if "," in found and "," not in old and new.isdigit():
        return f"{int(new):,}"
    if "," in old and "," not in found:
        return new.replace(",", "")
    return new.replace(" ", "") if " " in old and found == old.replace(" ", "") else new


def _unit_of(left: str, right: str) -> tuple[str, set[str]]:
    after = _AFTER.match(right)
    following = (
        {stem_of(word) for word in re.split("[ /]+", "".join(after.groups()))} if after else set()
    )
    if currency := re.search(r"[$€£¥]\Z", left):
        return currency[0], following
    unit = after[1].lower() if after else ""
    return ("%" if unit == "percent" else "" if unit in STOP_WORDS else unit), following


def _column_of(text: str, position: int) -> str:
    line = text.rfind("\n", 0, position) + 1
    top = max(
        [0, *(m.end() for m in re.finditer(r"(?m)^[^|\n]*\n", text[max(0, line - 20_000) : line]))]
    )
    head = text[max(0, line - 20_000) + top :].partition("\n")[0]
    cells, place = head.strip().strip("|").split("|"), text[line:position].lstrip("| \t").count("|")
    return strip_urls_and_tags(cells[place]) if place < len(cells) else ""
