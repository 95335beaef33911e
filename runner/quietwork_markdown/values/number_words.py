"""Whole numbers written in English words, such as "two hundred and fifty"."""

import re
from collections.abc import Iterator

from quietwork_markdown.language.vocabulary import NUMBER_WORDS
from quietwork_markdown.values.literals import numbers_in

# Reversed, so that a cardinal replaces the ordinal of its value.
_WORD_FOR = {value: word for word, value in reversed(NUMBER_WORDS.items())} | {20: "twenty"}
_SCALES = (10**9, 10**6, 1000, 100)


def _any_of(values: range) -> str:
    return f"(?:{'|'.join(_WORD_FOR[value] for value in values)})\\b"


_TO_99 = (
    f"(?:{_any_of(range(20, 100, 10))}(?:[ -]{_any_of(range(1, 10))})?|{_any_of(range(1, 20))})"
)
_SCALE = r"(?:hundred|thousand|million|billion)\b"
# "One" alone is seldom a count.
NUMBER_IN_WORDS = (
    rf"(?<![\w-])(?=[BEFHMNOSTbefhmnost])(?i:(?!one\b(?! {_SCALE}))(?:{_TO_99}|{_SCALE})"
    rf"(?: {_SCALE}(?:(?: and)? {_TO_99})?)*)(?![\w-])"
)
_NUMBER_IN_WORDS = re.compile(NUMBER_IN_WORDS)


def is_in_words(value: str) -> bool:
    return bool(_NUMBER_IN_WORDS.fullmatch(value))


def numbers_in_words(text: str) -> Iterator[re.Match[str]]:
    return _NUMBER_IN_WORDS.finditer(text)


def in_digits(value: str) -> str:
    """Turn "sixty-two" into "62". Any other value is returned as it is."""
    return next(numbers_in(value))[1] if is_in_words(value) else value


def in_words(value: str) -> str:
    """Turn "62" into "sixty-two". Any other value is returned as it is."""
    if not re.fullmatch(r"[1-9][0-9]{0,11}", digits := value.replace(",", "")):
        return value
    number = int(digits)
    for scale in _SCALES:
        if number >= scale:
            count, rest = divmod(number, scale)
            tail = f"{' and' * (rest < 100)} {in_words(str(rest))}" if rest else ""
            return f"{in_words(str(count))} {_WORD_FOR[scale]}{tail}"
    return _WORD_FOR.get(number) or f"{_WORD_FOR[number - number % 10]}-{_WORD_FOR[number % 10]}"
