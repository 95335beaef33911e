"""Telling a mistyped name from a different name that is spelled almost the same."""

import re
from unicodedata import east_asian_width

from quietwork_markdown.names import fold

_NOT_DIGITS = bytes(byte for byte in range(128) if not chr(byte).isdigit())


def digits_of(name: str) -> str:
    if name.isascii():
        return name.encode().translate(None, _NOT_DIGITS).decode()
    return "".join(filter(str.isnumeric, name))


def is_typo(typed: str, name: str) -> bool:
    """Whether `typed`, which is one edit away from `name`, is likely a typo for it.

    The shorter a word is, the more often one edit makes it another word.
    """
    if name + "s" == typed or typed + "s" == name:
        return False
    if any(east_asian_width(character) == "W" for character in set(typed) ^ set(name)):
        return False  # One ideograph is a whole word.
    if sorted(typed) == sorted(name) or len(name) >= 8:
        return True
    return typed[0] == name[0] and (len(name) >= 6 or (len(name) >= 5 and len(typed) != len(name)))


def are_series_members(typed: str, name: str) -> bool:
    """Whether the names differ as members of a series do: Appendix A and B, Henry VII and VIII."""
    ours, theirs = (re.findall(r"[^\W_]+", fold(text)) for text in (typed, name))
    if len(ours) != len(theirs) or len(ours) == 1:
        return False
    a, b = next((pair for pair in zip(ours, theirs, strict=True) if pair[0] != pair[1]), ("", ""))
    if max(len(a), len(b)) <= 2 or re.fullmatch(r"[ivx]+", a + b):
        return True
    return len(a) == len(b) <= 5 and sorted(a) != sorted(b)
