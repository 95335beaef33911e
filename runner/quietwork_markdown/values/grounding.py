"""The names, numbers and dates in a draft that are in none of its sources.

A refusal costs one draft, and a miss puts a falsehood in a note, so what is in doubt counts as new.
"""

import re
import unicodedata
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

from quietwork_markdown.language.scripts import CJK
from quietwork_markdown.language.vocabulary import (
    MONTH_PATTERN,
    MONTHS,
    NUMBER_WORDS,
    ORDINARY_WORDS,
    WEEKDAYS,
)

_WORD = re.compile(rf"[^\W\d_{CJK}]+")
_NUMBER = re.compile(r"\d{1,3}(?:,\d{3})+(?:\.\d+)?(?!\d)|\d+(?:[.,:]\d+)*")
_COUNT = "|".join(sorted(NUMBER_WORDS, key=len, reverse=True))
_SPELLED = re.compile(rf"\b(?:{_COUNT})(?:(?:[ -]|(?<=hundred) and )(?:{_COUNT}))*\b", re.I)
_LIST_MARK = re.compile(r"(?m)^[ \t>]*\d{1,3}[.)](?= )")
# Katakana spells foreign names. A lone Chinese numeral is as often a part of a word.
_VERBATIM = re.compile(
    r"https?://[^\s<>()\[\]\"']*[\w/]|[\u30a1-\u30fa][\u30a1-\u30fa\u30fc]{2,}"
    r"|[〇零一二两三四五六七八九十百千万億亿]{2,}|[二两三四五六七八九十百千万](?=[年月日人名个個])"
)
_MONTH = rf"(?P<month>{MONTH_PATTERN})\b\.?"
_DAY, _YEAR = r"(?P<day>\d\d?)(?:st|nd|rd|th)?\b", r"(?P<year>\d{3,4})\b"
_DATES = [
    re.compile(pattern)
    for pattern in (
        r"(?<!\d)(?P<year>\d{4})[-/.年] ?(?P<month>\d\d?)[-/.月] ?(?P<day>\d\d?)(?!\d)",
        rf"\b{_DAY}\.? (?:of )?{_MONTH}(?:,? {_YEAR})?",
        rf"\b{_MONTH} {_DAY}(?:,? {_YEAR})?",
        rf"\b{_MONTH},? (?:of )?{_YEAR}",
    )
]
_OPENS = re.compile(r"(?:\A|[\n.!?:|。])[\W_]*\Z")
# "Founded in", "Usually, the": what follows tells these from Alfred and Sally.
_INFLECTED = re.compile(
    r"\w{3,}(?:(?:ed|ing)(?:\W*\Z| (?:an?|as|at|by|for|from|in|on|the|to|with)\b)|\wly,)"
)


class _Date(NamedTuple):
    """Zero for a part that is not given."""

    year: int
    month: int
    day: int

    def is_within(self, other: "_Date") -> bool:
        return all(part in (0, theirs) for part, theirs in zip(self, other, strict=True))


def invented(draft: str, sources: str) -> list[str]:
    """As the draft spells them. Another spelling of the same number or date is not new."""
    draft, sources = (unicodedata.normalize("NFKC", text) for text in (draft, sources))
    draft = _LIST_MARK.sub("", draft)
    dates = {date for _, date in _dates_in(sources)}
    numbers = {value for _, value in _numbers_in(sources)}
    numbers |= {str(part) for date in dates for part in date if part}
    months = " ".join(name for name, n in MONTHS.items() if n in {date.month for date in dates})
    new = [said for said, date in _dates_in(draft) if not any(map(date.is_within, dates))]
    rest = [
        *_new_names(draft, f"{sources}\n{months}"),
        # "One" and "second" are seldom counts.
        *(
            said
            for said, value in _numbers_in(draft)
            if value not in numbers and said.lower() not in ("one", "first", "second")
        ),
        *(said for said in _VERBATIM.findall(draft) if said not in sources),
    ]
    return list(dict.fromkeys([*new, *(s for s in rest if not any(s in date for date in new))]))


def is_respelled(old: str, new: str) -> bool:
    """Whether the two differ only in how a number or a date is written."""

    def read(text: str) -> str:
        for values_in in (_dates_in, _numbers_in):
            for said, value in list(values_in(text)):
                text = text.replace(said, str(value), 1)
        return text.lower()

    return read(old) == read(new)


def _dates_in(text: str) -> Iterator[tuple[str, _Date]]:
    for pattern in _DATES:
        for found in pattern.finditer(text):
            parts = (found.groupdict().get(name) or "0" for name in _Date._fields)
            yield found[0], _Date(*(MONTHS.get(part.lower()) or int(part) for part in parts))
        text = pattern.sub("\0", text)


def _numbers_in(text: str) -> Iterator[tuple[str, str]]:
    for said in _NUMBER.findall(text):
        digits = re.sub(r"\d", lambda digit: str(int(digit[0])), said)  # Of any script.
        digits = re.sub(r",(?=\d{3}(?!\d))|^0+(?=\d)", "", digits)
        yield said, digits
    for said in _SPELLED.findall(text):
        total = part = 0
        for value in (NUMBER_WORDS.get(word, 0) for word in re.split("[ -]", said.casefold())[:20]):
            if value >= 1000:
                total, part = total + (part or 1) * value, 0
            else:
                part = (part or 1) * value if value == 100 else part + value
        yield said, str(total + part)


def _new_names(draft: str, sources: str) -> Iterator[str]:
    theirs = _WORD.findall(sources)
    known, pairs = set(map(_stem, theirs)), set(pairwise(map(_stem, theirs)))
    words = list(_WORD.finditer(draft))
    everyday = {_stem(word) for word in (*theirs, *(w[0] for w in words)) if word.islower()}
    for word in words:
        is_marked = word[0] != word[0].lower() or word[0] in WEEKDAYS
        is_new = _stem(word[0]) not in known and word[0].lower() not in NUMBER_WORDS
        if is_marked and is_new and not _is_ordinary(word, everyday):
            yield word[0]
    # Edda Marsh and Orla Venn do not make an Edda Venn.
    for first, last in pairwise(words):
        stems = _stem(first[0]), _stem(last[0])
        if (
            draft[first.end() : last.start()] == " "
            and all(w[0].istitle() and w[0].lower() not in ORDINARY_WORDS for w in (first, last))
            and all(stem in known and stem not in everyday for stem in stems)
            and stems not in pairs
        ):
            yield f"{first[0]} {last[0]}"


def _is_ordinary(word: re.Match[str], everyday: set[str]) -> bool:
    """Whether its capital is owed to its place alone."""
    before = word.string[max(0, word.start() - 200) : word.start()]
    line = before.rpartition("\n")[2]
    is_title = re.match(r"\s*#+ ", line) or line.count("**") % 2
    if word[0] != "I" and not (is_title or _OPENS.search(before)):
        return False
    return (
        not ORDINARY_WORDS.isdisjoint((word[0].lower(), word[0].lower().removesuffix("s")))
        or _stem(word[0]) in everyday
        or bool(_INFLECTED.match(word.string, word.start()))
    )


def _stem(word: str) -> str:
    """Without case, accents or a plural's s."""
    letters = unicodedata.normalize("NFKD", word.casefold())
    bare = "".join(letter for letter in letters if not unicodedata.combining(letter))
    return bare.removesuffix("s") if len(bare) > 3 else bare
