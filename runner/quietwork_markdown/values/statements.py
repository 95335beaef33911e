"""The context of a value in a page (its sentence, unit and heading), and a value's spellings."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

from quietwork_markdown.historical import PAST_PHRASE, is_historical_name
from quietwork_markdown.language.scripts import CJK, LETTER
from quietwork_markdown.language.vocabulary import STOP_WORDS
from quietwork_markdown.language.words import keywords_in, stem_word
from quietwork_markdown.prose import Prose
from quietwork_markdown.stripping import strip_urls_and_tags
from quietwork_markdown.values.number_words import (
    in_digits,
    in_words,
    is_in_words,
    numbers_in_words,
)

NUMBER = re.compile(rf"(?<!{LETTER})(?<![-.,:/])\d+(?:[.,]\d+)*(?![-.,:/]?\d)")

_SENTENCE_END = re.compile(r"(?<=[.!?])[*_)\"]*\s+(?![a-z\d])|[。！？]")
_SENTENCE_START = re.compile(r"(?:\A|[\n.!?:|。\"“(\[])[^\w\]]*\Z")
_BLOCK_START = re.compile(r"\n[ \t\r>]*(?=\n|[-*+] |\d+[.)] |[|#]|[\w -]{1,30}::? |\*\*|---)")
_LABEL = re.compile(r"[^\w\n]*[^:：\n]{1,40}[:：][:*_ \t\"'$€£]*\Z")
_WORDS_AFTER_VALUE = re.compile(rf"[*_\]) +-]*(%|[{CJK}]|[^\W\d_]+)((?:[ /]+[^\W\d_]+){{0,2}})")

_LABELLED_LINE = re.compile(r"^[-* \t]{0,20}([\w ]{2,25})\**::?\**[ \t]+(\S.{0,60})$", re.MULTILINE)


@dataclass(frozen=True, slots=True)
class Statement:
    """The sentence or table row in which a value is stated."""

    text: str
    words: dict[str, str]
    """The keywords of the sentence, or of the row and the column's header, by their stems."""
    heading_words: dict[str, str]
    """The keywords of the heading above and of the page's title, by their stems."""
    unit: str
    next_stems: set[str]
    """The stems of the few words after the value. Another statement's unit may be among them."""
    is_labelled: bool
    """The value is in a field or a cell, or follows a label, so it describes its own page."""
    is_historical: bool
    block: tuple[int, int]
    """The range of the paragraph, list item or row."""
    heading: str


def statement_at(prose: Prose, title: str, start: int, end: int) -> Statement:
    """The statement around the value that runs from `start` to `end`."""
    text = prose.text
    low = max(0, start - 600)
    low = max([low, *(found.end() for found in _BLOCK_START.finditer(text, low, start))])
    high = found.start() if (found := _BLOCK_START.search(text, end, end + 600)) else end + 600
    left, right = strip_urls_and_tags(text[low:start]), strip_urls_and_tags(text[end:high])
    column = ""
    if in_table := prose.in_table(start):
        column = _column_header(text, start)
    else:
        left, right = _SENTENCE_END.split(left)[-1], _SENTENCE_END.split(right)[0]
    sentence = " ".join(f"{left}{text[start:end]}{right}".split())
    unit, next_stems = _unit_of(left, right)
    words, heading = keywords_in(f"{column} {left} {right}"), prose.heading_above(start)
    return Statement(
        text=sentence,
        words=words,
        heading_words=keywords_in(f"{strip_urls_and_tags(heading)} {title}"),
        unit=unit,
        next_stems=next_stems,
        is_labelled=in_table or bool(_LABEL.match(left)) or len(words) < 2,
        is_historical=is_historical_name(heading) or bool(PAST_PHRASE.search(sentence)),
        block=(low, high),
        heading=heading,
    )


def search_spellings(value: str, unit: str) -> list[str]:
    """The spellings of a value that a full-text search has to try, such as 4200 and 4,200."""
    words, value = {value, in_words(in_digits(value))} - {"one"}, in_digits(value)
    forms = {value, value.replace(",", ""), re.sub(r"(?<=\d) (?=[^\W\d])", "", value)}
    forms |= {f"{int(value):,}"} if value.isascii() and value.isdigit() else set()
    return sorted(
        words | forms | {f"{form}{unit}" for form in forms if unit.isalpha() and len(unit) <= 3}
    )


def find_value(value: str, text: str) -> Iterator[tuple[int, int]]:
    """Find a value, with or without thousands separators and a space before its unit.

    A whole number is found both in digits and in words.
    """
    if NUMBER.fullmatch(bare := in_digits(value)):
        bare = bare.replace(",", "")
        found = (m for m in NUMBER.finditer(text) if m[0].replace(",", "") == bare)
        spans = [
            m.span() for m in found if not re.match(rf"(?:{LETTER}){{5}}", text[m.end() :][:5])
        ]
        return iter(sorted([*spans, *_find_in_words(bare, value, text)]))
    pattern = re.sub(r"(?<=\d)\\ ", r"\\ ?", re.escape(value)).replace(r"\ ", r"\s")
    edge = rf"(?<!{LETTER})(?<![-/])(?<!\d[.,:]){pattern}(?!{LETTER}|[-.,:/]\d|-{LETTER})"
    return (found.span() for found in re.finditer(edge, text))


def _find_in_words(digits: str, value: str, text: str) -> Iterator[tuple[int, int]]:
    for found in numbers_in_words(text):
        if in_digits(found[0]) == digits:
            # In "a hundred" and "3 million", the word is only part of the number.
            is_part = re.match("(?i)hundred|thousand|.illion", found[0]) and found[0] != value
            is_in_name = found[0][0].isupper() and not opens_sentence(text, found.start())
            if not (is_part or is_in_name):
                yield found.span()


def opens_sentence(text: str, position: int) -> bool:
    """Whether a word here would have a capital even if it were not a name."""
    return bool(_SENTENCE_START.search(text[max(0, position - 100) : position]))


def spelled_like(new: str, old: str, found: str) -> str:
    """Spell the new value in the style of `found`, which is how a page spells the old one."""
    if is_in_words(found):
        if not is_in_words(new):  # Words would not do for the likes of 4,217.
            new = words if len((words := in_words(new)).split()) <= 4 else new
        return (new[0].upper() if found[0].isupper() else new[0].lower()) + new[1:]
    if is_in_words(old):
        old, new = in_digits(old), in_digits(new)
    if "," in found and "," not in old and new.isdigit():
        return f"{int(new):,}"
    if "," in old and "," not in found:
        return new.replace(",", "")
    return new.replace(" ", "") if " " in old and found == old.replace(" ", "") else new


def _unit_of(left: str, right: str) -> tuple[str, set[str]]:
    """Return the unit of the value between the two texts, and the stems of the words after it."""
    after = _WORDS_AFTER_VALUE.match(right)
    next_stems = (
        {stem_word(word) for word in re.split("[ /]+", "".join(after.groups()))} if after else set()
    )
    if currency := re.search(r"[$€£¥]\Z", left):
        return currency[0], next_stems
    unit = after[1].lower() if after else ""
    return ("%" if unit == "percent" else "" if unit in STOP_WORDS else unit), next_stems


def _column_header(text: str, position: int) -> str:
    line = text.rfind("\n", 0, position) + 1
    top = max(
        [0, *(m.end() for m in re.finditer(r"(?m)^[^|\n]*\n", text[max(0, line - 20_000) : line]))]
    )
    head = text[max(0, line - 20_000) + top :].partition("\n")[0]
    cells, place = head.strip().strip("|").split("|"), text[line:position].lstrip("| \t").count("|")
    return strip_urls_and_tags(cells[place]) if place < len(cells) else ""


def labelled_values(body: str) -> dict[str, str]:
    """The values of short lines such as `**Capital:** Karth`, by their labels."""
    return dict(_LABELLED_LINE.findall(body.replace("\r", "")))
