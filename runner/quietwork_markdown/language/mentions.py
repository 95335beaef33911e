"""Finding where prose mentions the names of pages, in scripts with and without spaces."""

import operator
import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from typing import NamedTuple

from quietwork_markdown.language.scripts import HAN, HANGUL

MAX_NAME_WORDS = 6

# With the repetition mark and the long-vowel mark, and without the punctuation among the kana.
_HAN, _KATAKANA = f"\u3005{HAN}", "\u30a1-\u30fa\u30fc"
_CJK = f"{_HAN}\u3041-\u309f{_KATAKANA}{HANGUL}"
_LETTER = rf"[^\W{_CJK}]"
_UNSPACED = re.compile(f"[{_CJK}]")
_KANA = re.compile("[\u3041-\u30fa]")
_RUN_OF_HAN = re.compile(f"[{_HAN}]{{2}}")
_ONE_WORD = re.compile(f"{_LETTER}{{2}}|[{_KATAKANA}]{{2}}")
_KOREAN = re.compile(f"[{HANGUL}]{{2}}")
# Korean has spaces, but attaches these particles to a name.
_PARTICLES = re.compile(
    "(?:에서|에게|한테|으로|부터|까지|처럼|보다|이나|이랑|이다|입니다|[은는이가을를의에로와과도만랑])"
    f"{{1,2}}(?![{HANGUL}])"
)
_LOWER_WORD = re.compile(r"\b[^\W\dA-Z]{2,}\b")
_NAME_BEFORE = re.compile(r"(?:[\w,;:] (?!(?:The|A|An|I) )[A-Z][\w-]* |[/\\.@#'’!\"“-])\Z")
_NAME_AFTER = re.compile(rf"[/\\@(=]|[.:&-]{_LETTER}|['’](?!s\b){_LETTER}| (?!I\b)[A-Z0-9]")
_OBJECT_OF_VERB = re.compile(r" (?:the|an?|your|my|our|this|these|it|them|all|each)\b")
_ITALICS = re.compile(r"(?<![\w*])([*_])(?![\s*_])([^*_\n]{1,150})(?<!\s)\1(?![\w*])")
_IN_SENTENCE = re.compile(rf"(?:[\w,;][ \r\n\0]+|[{_CJK}，、])\Z")
_NOT_ASCII = re.compile(r"[^\0-\x7f]{2,}")
_ASCII_WORDS = bytes(c if c < 128 and chr(c).isalnum() else 32 for c in range(256))


class Mention(NamedTuple):
    start: int
    name: str
    in_mid_sentence: bool
    """If so, the name's capital letter is not just the start of a sentence."""


class NameFinder:
    """Finds which of many names occur in a text, without searching for each in turn.

    A name is indexed by its longest ASCII word, or else by a pair of its other characters.
    """

    def __init__(self, names: Iterable[str]) -> None:
        self._by_word: dict[bytes, list[tuple[str, set[bytes]]]] = defaultdict(list)
        self._by_pair: dict[str, list[str]] = defaultdict(list)
        for name in names:
            words = _ascii_words(name)
            longest = max(sorted(words), key=len, default=b"")
            if len(longest) < 3 and (run := _NOT_ASCII.search(name)):
                self._by_pair[run[0][:2]].append(name)
            else:
                self._by_word[longest].append((name, words))

    def names_in(self, text: str) -> list[str]:
        words = _ascii_words(text)
        likely = [
            name
            for word in self._by_word.keys() & words
            for name, needed in self._by_word[word]
            if needed <= words
        ]
        if self._by_pair and not text.isascii():
            rest = " ".join(_NOT_ASCII.findall(text))
            pairs = self._by_pair.keys() & set(map(operator.add, rest, rest[1:]))
            likely += [name for pair in pairs for name in self._by_pair[pair]]
        return [name for name in likely if name in text]


def _ascii_words(text: str) -> set[bytes]:
    return set(text.encode().translate(_ASCII_WORDS).split())


def is_proper_name(name: str) -> bool:
    """Whether it reads as a proper name: short, and capitalised if its script has capitals."""
    if name.isascii() and not name[:1].isupper():
        return False
    words = name.split()
    if not 0 < len(words) <= MAX_NAME_WORDS or re.search(r"[\[\]|#^*`<>]", name):
        return False
    if is_unspaced(name):
        return len(name) >= 2
    return len(name) >= 4 and name[0].isupper() and words[-1][0].isupper()


def is_unspaced(name: str) -> bool:
    """Whether it has any Chinese, Japanese or Korean character."""
    return not name.isascii() and bool(_UNSPACED.search(name))


def first_mentions(text: str, names: Collection[str]) -> Iterator[Mention]:
    """Yield each name's first mention in a sentence.

    In `text`, all but prose must be masked by NUL.
    """
    for name in names:
        longer = [other for other in names if name in other and name != other]
        for start in find_whole_name(name, text):
            if not any(
                text.startswith(n, start - n.index(name)) for n in longer
            ) and _refers_to_name(name, text, start):
                yield Mention(start, name, is_in_mid_sentence(text, start))
                break


def find_whole_name(name: str, text: str) -> Iterator[int]:
    """Yield each offset at which the name occurs and is not part of a longer word."""
    start = text.find(name)
    while start >= 0:
        end = start + len(name)
        edges = text[max(0, start - 1) : start + 1], text[end - 1 : end + 1]
        if not any(map(_ONE_WORD.match, edges)) and (
            name.isascii() or not _is_in_a_compound(text, start, end, edges)
        ):
            yield start
        start = text.find(name, end)


def _is_in_a_compound(text: str, start: int, end: int, edges: tuple[str, str]) -> bool:
    if _KOREAN.match(edges[0]) or (_KOREAN.match(edges[1]) and not _PARTICLES.match(text, end)):
        return True
    # In Japanese a word ends where its run of kanji does. Chinese gives no such sign.
    is_japanese = _KANA.search(text, max(0, start - 20), end + 20)
    return bool(is_japanese and any(map(_RUN_OF_HAN.match, edges)))


def is_in_mid_sentence(text: str, start: int) -> bool:
    return bool(_IN_SENTENCE.search(text, max(0, start - 5), start))


def is_sentence(words: str) -> bool:
    """Whether the text has enough ordinary words to be a sentence rather than a label."""
    return len(_LOWER_WORD.findall(words)) >= 2 or len(_UNSPACED.findall(words)) >= 4


def text_beside(text: str, start: int, end: int) -> str:
    """Some of the text on either side of a range, from the same line."""
    before = text[max(0, start - 60) : start].rpartition("\n")[2]
    return before + " " + text[end : end + 100].partition("\n")[0]


def _refers_to_name(name: str, text: str, start: int) -> bool:
    end = start + len(name)
    if not is_unspaced(name[-1]) and _NAME_AFTER.match(text, end):
        return False  # It is part of a longer name.
    if _NAME_BEFORE.search(text, max(0, start - 30), start):
        # It ends a longer name, is in quotes, or follows a `!` that would make a link an embed.
        return False
    if " " not in name and _OBJECT_OF_VERB.match(text, end) and not is_in_mid_sentence(text, start):
        return False  # It is a verb, as in "Mark the date".
    return is_sentence(text_beside(text, start, end)) and not _is_in_a_title(text, start, end)


def _is_in_a_title(text: str, start: int, end: int) -> bool:
    """Whether it is part of a longer title in italics, such as *A Guide to Iron Gate*."""
    for found in _ITALICS.finditer(text, max(0, start - 150), end + 150):
        if found.start() < start and end < found.end():
            others = re.findall(
                r"\w+", f"{text[found.start(2) : start]} {text[end : found.end(2)]}"
            )
            has_capitals = any(word[0].isupper() for word in others)
            return has_capitals and not any(len(word) > 3 and word.islower() for word in others)
    return False
