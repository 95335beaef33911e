"""Finding the names, numbers and dates in a model's draft that none of its sources has.

Rejecting a good draft costs little, while accepting a bad one puts a falsehood in a note. So a
doubtful case counts as ungrounded.
"""

import re
import unicodedata
from collections.abc import Iterator
from itertools import pairwise

from quietwork_markdown.language.scripts import CJK
from quietwork_markdown.language.vocabulary import (
    MONTHS,
    NUMBER_WORDS,
    ORDINARY_WORDS,
    WEEKDAYS,
)
from quietwork_markdown.values.literals import dates_in, numbers_in

_WORD = re.compile(rf"[^\W\d_{CJK}]+")
_LIST_MARK = re.compile(r"(?m)^[ \t>]*\d{1,3}[.)](?= )")
# These must occur in the sources exactly: URLs, katakana (which spells foreign names) and Chinese
# numerals. A lone numeral is often part of a word, so it counts only before a unit.
_VERBATIM = re.compile(
    r"https?://[^\s<>()\[\]\"']*[\w/]|[\u30a1-\u30fa][\u30a1-\u30fa\u30fc]{2,}"
    r"|[〇零一二两三四五六七八九十百千万億亿]{2,}|[二两三四五六七八九十百千万](?=[年月日人名个個])"
)
_SENTENCE_START = re.compile(r"(?:\A|[\n.!?:|。])[\W_]*\Z")
# An opening such as "Founded in" or "Usually, the". What follows the word tells it from a name with
# the same ending, such as Alfred or Sally.
_INFLECTED = re.compile(
    r"\w{3,}(?:(?:ed|ing)(?:\W*\Z| (?:an?|as|at|by|for|from|in|on|the|to|with)\b)|\wly,)"
)


def ungrounded_facts(draft: str, sources: str) -> list[str]:
    """The values that only the draft has, as it spells them. Respelling a value does not count."""
    draft, sources = (unicodedata.normalize("NFKC", text) for text in (draft, sources))
    draft = _LIST_MARK.sub("", draft)
    dates = {date for _, date in dates_in(sources)}
    numbers = {value for _, value in numbers_in(sources)}
    numbers |= {str(part) for date in dates for part in date if part}
    months = " ".join(name for name, n in MONTHS.items() if n in {date.month for date in dates})
    new = [written for written, date in dates_in(draft) if not any(map(date.is_within, dates))]
    rest = [
        *_new_names(draft, f"{sources}\n{months}"),
        # "One" and "second" are seldom counts.
        *(
            written
            for written, value in numbers_in(draft)
            if value not in numbers and written.lower() not in ("one", "first", "second")
        ),
        *(written for written in _VERBATIM.findall(draft) if written not in sources),
    ]
    return list(dict.fromkeys([*new, *(s for s in rest if not any(s in date for date in new))]))


def _new_names(draft: str, sources: str) -> Iterator[str]:
    source_words = _WORD.findall(sources)
    known, pairs = set(map(_stem, source_words)), set(pairwise(map(_stem, source_words)))
    words = list(_WORD.finditer(draft))
    lowercase_stems = {
        _stem(word) for word in (*source_words, *(w[0] for w in words)) if word.islower()
    }
    for word in words:
        looks_like_name = word[0] != word[0].lower() or word[0] in WEEKDAYS
        is_new = _stem(word[0]) not in known and word[0].lower() not in NUMBER_WORDS
        if looks_like_name and is_new and not _is_ordinary(word, lowercase_stems):
            yield word[0]
    # A pair of known words can be a new name: Edda Marsh and Orla Venn do not support "Edda Venn".
    for first, last in pairwise(words):
        stems = _stem(first[0]), _stem(last[0])
        if (
            draft[first.end() : last.start()] == " "
            and all(w[0].istitle() and w[0].lower() not in ORDINARY_WORDS for w in (first, last))
            and all(stem in known and stem not in lowercase_stems for stem in stems)
            and stems not in pairs
        ):
            yield f"{first[0]} {last[0]}"


def _is_ordinary(word: re.Match[str], lowercase_stems: set[str]) -> bool:
    """Whether the word has a capital only because it begins a sentence or is in a title."""
    before = word.string[max(0, word.start() - 200) : word.start()]
    line = before.rpartition("\n")[2]
    is_title = re.match(r"\s*#+ ", line) or line.count("**") % 2
    if word[0] != "I" and not (is_title or _SENTENCE_START.search(before)):
        return False
    return (
        not ORDINARY_WORDS.isdisjoint((word[0].lower(), word[0].lower().removesuffix("s")))
        or _stem(word[0]) in lowercase_stems
        or bool(_INFLECTED.match(word.string, word.start()))
    )


def _stem(word: str) -> str:
    """The word without case, accents or a plural's s."""
    letters = unicodedata.normalize("NFKD", word.casefold())
    bare = "".join(letter for letter in letters if not unicodedata.combining(letter))
    return bare.removesuffix("s") if len(bare) > 3 else bare
