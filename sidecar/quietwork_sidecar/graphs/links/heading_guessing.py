"""Guessing which heading a fragment was meant to reach, from its spelling alone."""

import re
import unicodedata
from collections.abc import Callable

from rapidfuzz.distance import OSA

from quietwork_markdown.language.typos import are_series_members, digits_of, is_typo
from quietwork_markdown.sections import Section

_NUMBERING = re.compile(r"^\W*(?:(?:step|part|section|chapter)\W+)?(?:\d{1,3}\W+)+(?=\w)", re.I)
_OPPOSITES = {"no", "non", "not", "never", "without", "dont", "un", "anti", "ex", "pre", "post"}
_SMALL_WORDS = {"a", "an", "and", "the", "of", "to", "for", "in", "on", "your", "our"}

_Words = list[str]


def nearest_heading(fragment: str, sections: list[Section]) -> Section | None:
    """The one heading that is clearly nearest. None if there is none, or if two could be meant."""
    if "#" in fragment or fragment.startswith("^") or not (typed := _words(fragment)):
        return None
    headings = [(_words(section.heading), section) for section in sections]
    tests: list[Callable[[_Words, _Words], bool]] = [_is_renumbered, _is_mistyped, _overlaps]
    for test in tests:
        if found := [(words, it) for words, it in headings if words and test(typed, words)]:
            (words, section), *others = found
            # Any heading of a page may repeat the words of its title.
            is_in_title = section.level == 1 and len(words) < len(typed)
            is_vague = test is _overlaps and (is_in_title or not _is_most_of(typed, words))
            return None if others or is_vague else section
    return None


def _words(text: str) -> _Words:
    """Without numbering, accents and apostrophes."""
    text = unicodedata.normalize("NFKD", _NUMBERING.sub("", text.replace("_", " ")).casefold())
    return re.findall(r"\w+", re.sub("['\u2019\u0300-\u036f]", "", text))


def _is_renumbered(typed: _Words, heading: _Words) -> bool:
    """Or otherwise the same in all its words that matter."""
    if "".join(typed) == "".join(heading):
        return True
    return bool(_main_words(typed)) and _main_words(typed) == _main_words(heading)


def _is_mistyped(typed: _Words, heading: _Words) -> bool:
    ours, theirs = "".join(typed), "".join(heading)
    return (
        OSA.distance(ours, theirs, score_cutoff=1) == 1
        and digits_of(ours) == digits_of(theirs)
        and is_typo(ours, theirs)
        and not are_series_members(" ".join(typed), " ".join(heading))
    )


def _overlaps(typed: _Words, heading: _Words) -> bool:
    ours, theirs = set(_main_words(typed)), set(_main_words(heading))
    return bool(ours and theirs) and (ours <= theirs or theirs <= ours)


def _is_most_of(typed: _Words, heading: _Words) -> bool:
    """Whether a few words were added or dropped, and the subject is still the same."""
    ours, theirs = _main_words(typed), _main_words(heading)
    shorter, longer = sorted((ours, theirs), key=len)
    extra = set(longer) - set(shorter)
    if extra & _OPPOSITES or (shorter is theirs and any(map(digits_of, extra))):
        return False
    is_extended = shorter is ours and longer[: len(shorter)] == shorter
    return len(shorter) / len(longer) >= (0.5 if is_extended else 0.66)


def _main_words(words: _Words) -> _Words:
    """In the singular. A final letter is kept, as in "Appendix A"."""
    kept = [word for word in words[:-1] if word not in _SMALL_WORDS] + words[-1:]
    return [word.removesuffix("s") if len(word) > 4 else word for word in kept]
