"""Names, numbers and dates that a source has changed, and where a derived page repeats them."""

import difflib
import re
from collections import defaultdict
from collections.abc import Iterator
from itertools import accumulate
from typing import NamedTuple

from rapidfuzz.distance import Levenshtein

from quietwork_markdown.language.scripts import LETTER
from quietwork_markdown.language.sentences import line_around
from quietwork_markdown.language.vocabulary import (
    COUNT_WORDS,
    MONTH_PATTERN,
    NAME_PARTICLES,
    WEEKDAYS,
    WORDS_BEFORE_NAMES,
)
from quietwork_markdown.tool_fields import TIMESTAMP_LINE
from quietwork_markdown.values.grounding import is_respelled

MOST_TOKENS = 5000
LONGEST_FACT = 6
# difflib pairs things up as a reader would, in cubic time at worst. Past these, rapidfuzz does.
MOST_TOKENS_MATCHED = 600
MOST_LINES_MATCHED = 2000

_MONTH = re.compile(f"(?:{MONTH_PATTERN})")
_MONTH_OR_WEEKDAY = re.compile("|".join([MONTH_PATTERN, *sorted(map(str.capitalize, WEEKDAYS))]))
# What joins the parts of one word, as in Tal'Doran and AT&T. A possessive is no part of a name.
_JOINT = r"(?:[-&·]|['’](?!(?:s|t|d|m|ll|re|ve)\b))"
_ELISION = r"\b(?:[cdjlmnst]|qu|dell|all|nell)(?=['’])"
_TOKEN = re.compile(
    rf"{_MONTH.pattern} \d\d?(?:st|nd|rd|th)?, \d{{4}}\b"
    rf"|v?\d+(?:[.,:/-]\d+)*[A-Za-z]{{0,3}}(?!{LETTER})"
    rf"|{_ELISION}|{LETTER}+(?:{_JOINT}{LETTER}+)*|\n|\S"
)
_BREAK = re.compile(r"[.!?。]\s|\n(?=[^\w\n]|\d+\.|[\w -]+:)|\n\n")
_FRONT_MATTER = re.compile(r"\A---\r?\n.*?\n---", re.DOTALL)


class Fact(NamedTuple):
    old: str
    new: str
    neighbours: frozenset[str]
    needs_neighbour: bool
    """It could be about something else, unless a word beside it is the same as in the source."""
    topic: frozenset[str]
    """For a weekday or a month, words of which its sentence must have one."""
    at: tuple[int, int] = (0, 0)
    """Where it began in the source before, and where it does now."""

    @property
    def is_name(self) -> bool:
        recurs = _MONTH_OR_WEEKDAY.fullmatch(self.old)
        return self.old[0].isupper() and not (re.search(r"\d", self.old) or recurs)


def differs(before: str, after: str) -> bool:
    """In more than spacing, or the time stamp that an editor keeps."""
    return TIMESTAMP_LINE.sub("", before).split() != TIMESTAMP_LINE.sub("", after).split()


def only_in_facts(before: str, after: str) -> bool:
    """Whether the two are the same but for the values of names, numbers and dates."""
    frames = (
        re.sub(
            r"\0(?: \0)+", "\0", " ".join("\0" if _is_fact(t) else t for t in tokens if t != "\n")
        )
        for tokens in (_TOKEN.findall(TIMESTAMP_LINE.sub("", text)) for text in (before, after))
    )
    return len(set(frames)) == 1


def is_stated(phrase: str, text: str) -> bool:
    return any(_places(phrase, text))


def changed_facts(before: str, after: str) -> list[Fact]:
    found: dict[str, list[Fact]] = defaultdict(list)
    body = _FRONT_MATTER.sub("", after)
    for fact in swaps(before, after):
        still_there = is_stated(fact.old, body)
        found[fact.old].append(fact._replace(needs_neighbour=fact.needs_neighbour or still_there))
    return [
        facts[0]._replace(neighbours=frozenset().union(*(fact.neighbours for fact in facts)))
        for facts in found.values()
        if len({fact.new for fact in facts}) == 1
    ]


def swaps(before: str, after: str) -> Iterator[Fact]:
    """Each place where one value has taken another's."""
    lines = [text.splitlines(True) for text in (before, after)]
    old_at, new_at = (list(accumulate(map(len, some), initial=0)) for some in lines)
    for tag, i, j, k, m in _opcodes(lines[0], lines[1], MOST_LINES_MATCHED):
        if tag == "replace":
            for fact in _facts_in(before[old_at[i] : old_at[j]], after[new_at[k] : new_at[m]]):
                yield fact._replace(at=(old_at[i] + fact.at[0], new_at[k] + fact.at[1]))


def repeats(fact: Fact, prose: str) -> Iterator[tuple[int, int]]:
    for start, end in _places(fact.old, prose):
        before = _TOKEN.findall(prose[max(0, start - 40) : start])[-1:]
        after = _TOKEN.findall(prose[end : end + 40])[:1]
        # A name that has grown, such as "Orla" to "Orla Venn", may be whole here already.
        grown = any(a <= start and end <= b for a, b in _places(fact.new, prose))
        if grown or _is_part_of_another(fact, prose, start, end):
            continue
        if fact.topic and not fact.topic & _topic(prose, start):
            continue
        if not fact.needs_neighbour or fact.neighbours & {w.lower() for w in before + after}:
            yield start, end


def _is_part_of_another(fact: Fact, prose: str, start: int, end: int) -> bool:
    """As Ann Lee is of Mary Ann Lee, and May of May 1142."""
    if _MONTH_OR_WEEKDAY.fullmatch(fact.old) and re.match(r" \d", prose[end : end + 2]):
        return True
    first = re.search(r"\b([A-Z][a-z]+) \Z", prose[max(0, start - 30) : start])
    return fact.is_name and first is not None and first[1] not in WORDS_BEFORE_NAMES


def _topic(text: str, position: int) -> frozenset[str]:
    words = re.findall(r"\w{4,}", line_around(text, position))
    return frozenset(word.lower() for word in words if not _MONTH_OR_WEEKDAY.fullmatch(word))


def _places(phrase: str, text: str) -> Iterator[tuple[int, int]]:
    words = re.sub("['’]", "['’]", r"\s+".join(map(re.escape, phrase.split())))
    # A number may be joined to a word, as in "a 30-day trial".
    joined = r"-\d" if phrase[-1:].isdigit() else f"-|{_JOINT}{LETTER}"
    pattern = rf"(?<!{LETTER})(?<!-)(?<!\d[.,:/]){words}(?!{LETTER}|{joined}|[.,:/]\d)"
    spans = (found.span() for found in re.finditer(pattern, text))
    return (span for span in spans if not _follows_a_joint(text, span[0]))


def _follows_a_joint(text: str, start: int) -> bool:
    before = text[max(0, start - 8) : start]
    is_joined = re.search(rf"{LETTER}[&·'’]\Z", before)
    return bool(is_joined and not re.search(rf"{_ELISION}.\Z", before))


def _opcodes(old: list[str], new: list[str], most: int) -> list[tuple[str, int, int, int, int]]:
    if (length := max(len(old), len(new))) > most:
        return list(Levenshtein.opcodes(old, new).as_list())
    return list(difflib.SequenceMatcher(None, old, new, length > MOST_TOKENS_MATCHED).get_opcodes())


def _facts_in(before: str, after: str) -> Iterator[Fact]:
    old, new = ([t for t in _TOKEN.finditer(text) if t[0] != "\n"] for text in (before, after))
    if max(len(old), len(new)) > MOST_TOKENS:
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
        # A sentence that was reworded has not put one value in place of another.
        frames = [
            _frame(before, old[i].start(), old[j - 1].end()),
            _frame(after, new[k].start(), new[m - 1].end()),
        ]
        if 2 * len(frames[0] & frames[1]) < min(map(len, frames)) + bool(frames[0] ^ frames[1]):
            continue
        numeric = _is_number(old[i][0])
        while i and k and old[i - 1][0] == new[k - 1][0] and _belongs(before, old[i - 1], old[i]):
            i, k = i - 1, k - 1
        while (
            j < len(old)
            and m < len(new)
            and old[j][0] == new[m][0]
            and _belongs(before, old[j - 1], old[j])
        ):
            j, m = j + 1, m + 1
        was = " ".join(before[old[i].start() : old[j - 1].end()].split())
        now = " ".join(after[new[k].start() : new[m - 1].end()].split())
        alike = numeric == _is_number(new[k][0]) or j - i > 1
        if (
            alike
            and max(j - i, m - k) <= LONGEST_FACT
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
            common = j - i == 1 and (len(was) < 3 or was.lower() in COUNT_WORDS or is_plain)
            topic = (
                _topic(before, old[i].start())
                if _MONTH_OR_WEEKDAY.fullmatch(was)
                else frozenset[str]()
            )
            yield Fact(was, now, frozenset(beside), common, topic, (old[i].start(), new[k].start()))


def _replacements(old: list[str], new: list[str]) -> list[tuple[int, int, int, int]]:
    """Those at both ends of one name are one, as in Orla van Marsh and Edda van Holt."""
    found: list[tuple[int, int, int, int]] = []
    for tag, i, j, k, m in _opcodes(old, new, MOST_TOKENS_MATCHED):
        if tag != "replace":
            continue
        if found and old[found[-1][1] : i] == new[found[-1][3] : k]:
            first, _, new_first, _ = found[-1]
            names = old[first:j], new[new_first:m]
            if all(_is_one_name(name) and len(name) <= LONGEST_FACT for name in names):
                found[-1] = first, j, new_first, m
                continue
        found.append((i, j, k, m))
    return found


def _is_one_name(tokens: list[str]) -> bool:
    within = (token[0].isupper() or token in NAME_PARTICLES for token in tokens)
    return tokens[0][0].isupper() and tokens[-1][0].isupper() and all(within)


def _is_one_value(tokens: list[str]) -> bool:
    return all(map(_is_fact, tokens)) or _is_one_name(tokens)


def _has_capital_within(word: str) -> bool:
    """Then it is a name even where it opens a sentence."""
    return not word.isupper() and any(map(str.isupper, word[1:]))


def _frame(text: str, start: int, end: int) -> set[str]:
    """The words that stand close around a value, in its row or its sentence."""
    left = _BREAK.split(text[max(0, start - 200) : start])[-1]
    right = _BREAK.split(text[end : end + 200])[0]
    words = [[t.lower() for t in _TOKEN.findall(side) if t[0].isalpha()] for side in (left, right)]
    return {*words[0][-6:], *words[1][:6]}


def _is_number(token: str) -> bool:
    return token.removeprefix("v")[:1].isdigit() or token.lower() in COUNT_WORDS


def _is_fact(token: str) -> bool:
    return _is_number(token) or token[0].isupper()


def _belongs(text: str, left: re.Match[str], right: re.Match[str]) -> bool:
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
