"""Finding the values that changed between two versions of a page, and their old ones elsewhere."""

import difflib
import re
from collections import defaultdict
from collections.abc import Iterator
from itertools import accumulate
from typing import NamedTuple

from rapidfuzz.distance import Levenshtein

from quietwork_markdown.language.scripts import LETTER
from quietwork_markdown.language.sentences import sentence_around
from quietwork_markdown.language.vocabulary import (
    MONTH_PATTERN,
    NAME_PARTICLES,
    WEEKDAYS,
    WORDS_BEFORE_NAMES,
)
from quietwork_markdown.tool_fields import TIMESTAMP_LINE
from quietwork_markdown.values.literals import is_respelled
from quietwork_markdown.values.number_words import NUMBER_IN_WORDS, is_in_words, numbers_in_words

MAX_TOKENS = 5000
MAX_FACT_TOKENS = 6
# difflib aligns text as a reader would, but takes cubic time at worst. Past these sizes, rapidfuzz
# is used instead.
MAX_DIFFLIB_TOKENS = 600
MAX_DIFFLIB_LINES = 2000

_MONTH = re.compile(f"(?:{MONTH_PATTERN})")
_MONTH_OR_WEEKDAY = re.compile("|".join([MONTH_PATTERN, *sorted(map(str.capitalize, WEEKDAYS))]))
# A character that joins the parts of one word, as in Tal'Doran and AT&T. A possessive's apostrophe
# does not.
_JOINER = r"(?:[-&·]|['’](?!(?:s|t|d|m|ll|re|ve)\b))"
_ELISION = r"\b(?:[cdjlmnst]|qu|dell|all|nell)(?=['’])"
_TOKEN = re.compile(
    rf"{_MONTH.pattern} \d\d?(?:st|nd|rd|th)?, \d{{4}}\b"
    rf"|v?\d+(?:[.,:/-]\d+)*[A-Za-z]{{0,3}}(?!{LETTER})"
    rf"|{NUMBER_IN_WORDS}|{_ELISION}|{LETTER}+(?:{_JOINER}{LETTER}+)*|\n|\S"
)
_SENTENCE_BREAK = re.compile(r"[.!?。]\s|\n(?=[^\w\n]|\d+\.|[\w -]+:)|\n\n")
_FRONT_MATTER = re.compile(r"\A---\r?\n.*?\n---", re.DOTALL)


class ChangedFact(NamedTuple):
    """A name, number or date that was replaced, with the context to recognise it elsewhere."""

    old: str
    new: str
    neighbours: frozenset[str]
    """The words just before and after the value in the source, in lower case."""
    needs_neighbour: bool
    """The value is ambiguous, so it matches elsewhere only beside one of `neighbours`."""
    topic: frozenset[str]
    """For a weekday or a month: a sentence elsewhere matches only if it has one of these words."""
    offsets: tuple[int, int] = (0, 0)
    """Where the value starts in the old version of the source, and in the new one."""

    @property
    def is_name(self) -> bool:
        recurs = _MONTH_OR_WEEKDAY.fullmatch(self.old)
        return self.old[0].isupper() and not (
            re.search(r"\d", self.old) or recurs or is_in_words(self.old)
        )


def has_real_change(before: str, after: str) -> bool:
    """Whether the texts differ in more than whitespace and an editor's timestamp."""
    return TIMESTAMP_LINE.sub("", before).split() != TIMESTAMP_LINE.sub("", after).split()


def differs_only_in_values(before: str, after: str) -> bool:
    """Whether the texts are the same apart from their names, numbers and dates."""
    contexts = (
        re.sub(
            r"\0(?: \0)+",
            "\0",
            " ".join("\0" if _is_value_token(t) else t for t in tokens if t != "\n"),
        )
        for tokens in (_TOKEN.findall(TIMESTAMP_LINE.sub("", text)) for text in (before, after))
    )
    return len(set(contexts)) == 1


def is_stated(phrase: str, text: str) -> bool:
    """Whether the phrase occurs in the text, other than as part of a longer word or number."""
    return any(_find_phrase(phrase, text))


def changed_facts(before: str, after: str) -> list[ChangedFact]:
    """One fact for each old value that was replaced by the same new value wherever it changed."""
    found: dict[str, list[ChangedFact]] = defaultdict(list)
    body = _FRONT_MATTER.sub("", after)
    for fact in value_replacements(before, after):
        still_there = is_stated(fact.old, body)
        found[fact.old].append(fact._replace(needs_neighbour=fact.needs_neighbour or still_there))
    return [
        facts[0]._replace(neighbours=frozenset().union(*(fact.neighbours for fact in facts)))
        for facts in found.values()
        if len({fact.new for fact in facts}) == 1
    ]


def value_replacements(before: str, after: str) -> Iterator[ChangedFact]:
    """Yield a fact for each position at which one value replaced another."""
    lines = [text.splitlines(True) for text in (before, after)]
    old_at, new_at = (list(accumulate(map(len, some), initial=0)) for some in lines)
    for tag, i, j, k, m in _opcodes(lines[0], lines[1], MAX_DIFFLIB_LINES):
        if tag == "replace":
            for fact in _facts_in(before[old_at[i] : old_at[j]], after[new_at[k] : new_at[m]]):
                yield fact._replace(
                    offsets=(old_at[i] + fact.offsets[0], new_at[k] + fact.offsets[1])
                )


def find_old_value(fact: ChangedFact, prose: str) -> Iterator[tuple[int, int]]:
    """Yield the ranges in which another page's prose repeats the fact's old value."""
    for start, end in _find_phrase(fact.old, prose):
        before = _TOKEN.findall(prose[max(0, start - 40) : start])[-1:]
        after = _TOKEN.findall(prose[end : end + 40])[:1]
        # If a name grew, as from "Orla" to "Orla Venn", this page may have the new name already.
        grown = any(a <= start and end <= b for a, b in _find_phrase(fact.new, prose))
        if grown or _is_part_of_longer_value(fact, prose, start, end):
            continue
        if fact.topic and not fact.topic & _topic(prose, start):
            continue
        if not fact.needs_neighbour or fact.neighbours & {w.lower() for w in before + after}:
            yield start, end


def _is_part_of_longer_value(fact: ChangedFact, prose: str, start: int, end: int) -> bool:
    """For example, "Ann Lee" in "Mary Ann Lee", "May" in "May 1142", or "six" in "six hundred"."""
    if is_in_words(fact.old):
        return (start, end) not in (found.span() for found in numbers_in_words(prose))
    if _MONTH_OR_WEEKDAY.fullmatch(fact.old) and re.match(r" \d", prose[end : end + 2]):
        return True
    first = re.search(r"\b([A-Z][a-z]+) \Z", prose[max(0, start - 30) : start])
    return fact.is_name and first is not None and first[1] not in WORDS_BEFORE_NAMES


def _topic(text: str, position: int) -> frozenset[str]:
    words = re.findall(r"\w{4,}", sentence_around(text, position))
    return frozenset(word.lower() for word in words if not _MONTH_OR_WEEKDAY.fullmatch(word))


def _find_phrase(phrase: str, text: str) -> Iterator[tuple[int, int]]:
    words = re.sub("['’]", "['’]", r"\s+".join(map(re.escape, phrase.split())))
    # A number may be joined to a word, as in "a 30-day trial".
    joined = r"-\d" if phrase[-1:].isdigit() else f"-|{_JOINER}{LETTER}"
    pattern = rf"(?<!{LETTER})(?<!-)(?<!\d[.,:/]){words}(?!{LETTER}|{joined}|[.,:/]\d)"
    spans = (found.span() for found in re.finditer(pattern, text))
    return (span for span in spans if not _follows_joiner(text, span[0]))


def _follows_joiner(text: str, start: int) -> bool:
    before = text[max(0, start - 8) : start]
    is_joined = re.search(rf"{LETTER}[&·'’]\Z", before)
    return bool(is_joined and not re.search(rf"{_ELISION}.\Z", before))


def _opcodes(
    old: list[str], new: list[str], max_for_difflib: int
) -> list[tuple[str, int, int, int, int]]:
    if (length := max(len(old), len(new))) > max_for_difflib:
        return list(Levenshtein.opcodes(old, new).as_list())
    return list(difflib.SequenceMatcher(None, old, new, length > MAX_DIFFLIB_TOKENS).get_opcodes())


def _facts_in(before: str, after: str) -> Iterator[ChangedFact]:
    old, new = ([t for t in _TOKEN.finditer(text) if t[0] != "\n"] for text in (before, after))
    if max(len(old), len(new)) > MAX_TOKENS:
        return
    for i, j, k, m in _replacements([t[0] for t in old], [t[0] for t in new]):
        numbers = [
            [n for n in range(*r) if _is_number(t[n][0])] for t, r in ((old, (i, j)), (new, (k, m)))
        ]
        if not all(_is_one_value([t[0] for t in some]) for some in (old[i:j], new[k:m])):
            if max(j - i, m - k) > 3 or list(map(len, numbers)) != [1, 1]:
                continue
            (i,), (k,) = numbers  # A word beside the number has changed too.
            j, m = i + 1, k + 1
        # If the words around it changed too, the sentence was reworded and no value was replaced.
        contexts = [
            _context_words(before, old[i].start(), old[j - 1].end()),
            _context_words(after, new[k].start(), new[m - 1].end()),
        ]
        if 2 * len(contexts[0] & contexts[1]) < min(map(len, contexts)) + bool(
            contexts[0] ^ contexts[1]
        ):
            continue
        numeric = _is_number(old[i][0])
        while (
            i
            and k
            and old[i - 1][0] == new[k - 1][0]
            and _are_one_value(before, old[i - 1], old[i])
        ):
            i, k = i - 1, k - 1
        while (
            j < len(old)
            and m < len(new)
            and old[j][0] == new[m][0]
            and _are_one_value(before, old[j - 1], old[j])
        ):
            j, m = j + 1, m + 1
        was = " ".join(before[old[i].start() : old[j - 1].end()].split())
        now = " ".join(after[new[k].start() : new[m - 1].end()].split())
        alike = numeric == _is_number(new[k][0]) or j - i > 1
        if (
            alike
            and max(j - i, m - k) <= MAX_FACT_TOKENS
            and not is_respelled(was, now)
            and was not in WORDS_BEFORE_NAMES
        ):
            beside = {
                t[0].lower()
                for t in old[max(0, i - 1) : i] + old[j : j + 1]
                if t[0].isalpha() or t[0] in "%$€£"
            }
            opens = i == 0 or old[i - 1][0] in ".!?#-*>:"
            is_plain = opens and not numeric and not _has_capital_within(was)
            common = j - i == 1 and (len(was) < 3 or is_in_words(was) or is_plain)
            topic = (
                _topic(before, old[i].start())
                if _MONTH_OR_WEEKDAY.fullmatch(was)
                else frozenset[str]()
            )
            yield ChangedFact(
                was, now, frozenset(beside), common, topic, (old[i].start(), new[k].start())
            )


def _replacements(old: list[str], new: list[str]) -> list[tuple[int, int, int, int]]:
    """The token ranges that were replaced.

    Changes at both ends of one name, as from "Orla van Marsh" to "Edda van Holt", are merged.
    """
    found: list[tuple[int, int, int, int]] = []
    for tag, i, j, k, m in _opcodes(old, new, MAX_DIFFLIB_TOKENS):
        if tag != "replace":
            continue
        if found and old[found[-1][1] : i] == new[found[-1][3] : k]:
            first, _, new_first, _ = found[-1]
            names = old[first:j], new[new_first:m]
            if all(_is_one_name(name) and len(name) <= MAX_FACT_TOKENS for name in names):
                found[-1] = first, j, new_first, m
                continue
        found.append((i, j, k, m))
    return found


def _is_one_name(tokens: list[str]) -> bool:
    within = (token[0].isupper() or token in NAME_PARTICLES for token in tokens)
    return tokens[0][0].isupper() and tokens[-1][0].isupper() and all(within)


def _is_one_value(tokens: list[str]) -> bool:
    return all(map(_is_value_token, tokens)) or _is_one_name(tokens)


def _has_capital_within(word: str) -> bool:
    """Whether it has a capital after its first letter, so is a name even at a sentence's start."""
    return not word.isupper() and any(map(str.isupper, word[1:]))


def _context_words(text: str, start: int, end: int) -> set[str]:
    """The words near a value, within its sentence or table row."""
    left = _SENTENCE_BREAK.split(text[max(0, start - 200) : start])[-1]
    right = _SENTENCE_BREAK.split(text[end : end + 200])[0]
    words = [[t.lower() for t in _TOKEN.findall(side) if t[0].isalpha()] for side in (left, right)]
    return {*words[0][-6:], *words[1][:6]}


def _is_number(token: str) -> bool:
    return token.removeprefix("v")[:1].isdigit() or is_in_words(token)


def _is_value_token(token: str) -> bool:
    return _is_number(token) or token[0].isupper()


def _are_one_value(text: str, left: re.Match[str], right: re.Match[str]) -> bool:
    """Whether two words are parts of one name or one date."""
    if (
        not re.fullmatch(r" |\r?\n", text[left.end() : right.start()])
        or left[0] in WORDS_BEFORE_NAMES
    ):
        return False
    if " " in left[0] + right[0]:  # A whole date.
        return False
    if left[0][0].isupper() and right[0][0].isupper():
        return "\n" not in text[left.end() : right.start()] or left.start() > 40
    pair = sorted((left[0], right[0]))
    return pair[0][0].isdigit() and bool(_MONTH.fullmatch(pair[1]))
