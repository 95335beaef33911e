"""Splitting text into words, and reducing words to stems for comparison."""

import re

from quietwork_markdown.language.scripts import CJK, HAN, KANA, LETTER
from quietwork_markdown.language.shingles import MAX_COMPARED_LENGTH
from quietwork_markdown.language.vocabulary import STOP_WORDS

# One word. Each Chinese or Japanese character counts as a word, since no spaces separate them.
WORD = re.compile(rf"[{KANA}{HAN}]|[^\W_{KANA}{HAN}]+")

# Each overlapping pair of CJK characters, or a word of at least two letters in another script.
_KEYWORD = re.compile(rf"(?=([{CJK}]{{2}}))|((?<!{LETTER})[^\W\d_{CJK}]{LETTER}+)")

MAX_BODY_WORDS = 5000


def keywords_in(text: str) -> dict[str, str]:
    """The text's words, without stop words, keyed by their stems."""
    found = (pair or word.lower() for pair, word in _KEYWORD.findall(text.replace("_", " ")))
    return {stem_word(word): word for word in found if word not in STOP_WORDS}


def stem_word(word: str) -> str:
    """A crude English stem: without a common ending, and at most seven letters long."""
    word = word.lower()
    if len(word) > 4:
        return re.sub(r"(?:ing|ed|es|e|s)$", "", word)[:7]
    return word.rstrip("s") or word


def body_words(body: str) -> list[str]:
    """The words of a page's body, including its code and excluding its title."""
    return WORD.findall(re.sub(r"(?m)^# .*", "", body[:MAX_COMPARED_LENGTH]))[:MAX_BODY_WORDS]
