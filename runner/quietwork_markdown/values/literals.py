"""Reading the dates and numbers in a text, however they are spelled."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from quietwork_markdown.language.vocabulary import MONTH_PATTERN, MONTHS, NUMBER_WORDS

_NUMBER = re.compile(r"\d{1,3}(?:,\d{3})+(?:\.\d+)?(?!\d)|\d+(?:[.,:]\d+)*")
_NUMBER_WORD = "|".join(sorted(NUMBER_WORDS, key=len, reverse=True))
_BETWEEN_WORDS = r"(?:[ -]|(?:(?<=hundred)|(?<=thousand)|(?<=illion)) and )"
_SPELLED_NUMBER = re.compile(
    rf"\b(?:{_NUMBER_WORD})(?:{_BETWEEN_WORDS}(?:{_NUMBER_WORD}))*\b",
    re.I,
)
_MONTH_GROUP = rf"(?P<month>{MONTH_PATTERN})\b\.?"
_DAY_GROUP, _YEAR_GROUP = r"(?P<day>\d\d?)(?:st|nd|rd|th)?\b", r"(?P<year>\d{3,4})\b"
_DATES = [
    re.compile(pattern)
    for pattern in (
        r"(?<!\d)(?P<year>\d{4})[-/.年] ?(?P<month>\d\d?)[-/.月] ?(?P<day>\d\d?)(?!\d)",
        rf"\b{_DAY_GROUP}\.? (?:of )?{_MONTH_GROUP}(?:,? {_YEAR_GROUP})?",
        rf"\b{_MONTH_GROUP} {_DAY_GROUP}(?:,? {_YEAR_GROUP})?",
        rf"\b{_MONTH_GROUP},? (?:of )?{_YEAR_GROUP}",
    )
]


class PartialDate(NamedTuple):
    """A date in which a part that is not given is zero."""

    year: int
    month: int
    day: int

    def is_within(self, other: "PartialDate") -> bool:
        """Whether `other` agrees with every part that this date has."""
        return all(part in (0, theirs) for part, theirs in zip(self, other, strict=True))


def is_respelled(old: str, new: str) -> bool:
    """Whether the two differ only in how a number or a date is written."""

    def read(text: str) -> str:
        for values_in in (dates_in, numbers_in):
            for written, value in list(values_in(text)):
                text = text.replace(written, str(value), 1)
        return text.lower()

    return read(old) == read(new)


def dates_in(text: str) -> Iterator[tuple[str, PartialDate]]:
    """Yield each date as it is written, with its value."""
    for pattern in _DATES:
        for found in pattern.finditer(text):
            parts = (found.groupdict().get(name) or "0" for name in PartialDate._fields)
            yield found[0], PartialDate(*(MONTHS.get(part.lower()) or int(part) for part in parts))
        text = pattern.sub("\0", text)


def numbers_in(text: str) -> Iterator[tuple[str, str]]:
    """Yield each number, in digits or in words, as it is written and in plain digits."""
    for written in _NUMBER.findall(text):
        digits = re.sub(r"\d", lambda digit: str(int(digit[0])), written)  # Any script's digits.
        digits = re.sub(r",(?=\d{3}(?!\d))|^0+(?=\d)", "", digits)
        yield written, digits
    for written in _SPELLED_NUMBER.findall(text):
        total = part = 0
        for value in (
            NUMBER_WORDS.get(word, 0) for word in re.split("[ -]", written.casefold())[:30]
        ):
            if value >= 1000:
                total, part = total + (part or 1) * value, 0
            else:
                part = (part or 1) * value if value == 100 else part + value
        yield written, str(total + part)
