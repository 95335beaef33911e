"""Normalises spellings for search. A change here needs a migration that rebuilds `words`."""

import re
import unicodedata

from quietwork_markdown.ranges import split_into_chunks

# Letters that FTS5 does not reduce to a plain letter by itself.
_LETTERS = {
    **dict(zip("ßẞæœþ", ("ss", "ss", "ae", "oe", "th"), strict=True)),
    **dict(zip("ðđħłø\u0131ёάέήίϊΐόύϋΰώ", "ddhloiеαεηιιιουυυω", strict=True)),
    # Arabic: the forms of alef, and the Persian yeh and kaf.
    **dict.fromkeys("\u0622\u0623\u0625\u0671", "\u0627"),
    **dict(zip("\u0649\u06cc\u06a9", "\u064a\u064a\u0643", strict=True)),
}
_LETTERS |= {
    old.upper(): new for old, new in _LETTERS.items() if len(old.upper()) == 1 and old != "\u0131"
}
# Stress marks, soft hyphens, the vowel points of Hebrew and Arabic, and Arabic's stretching.
_MARKS = "\u0300-\u036f\u00ad\u0591-\u05bd\u05bf\u05c1\u05c2\u05c7\u0640\u064b-\u065f\u0670"
_FOLDED = f"[{''.join(_LETTERS)}{_MARKS}]"
_WRITTEN_OUT = str.maketrans({"ä": "ae", "ö": "oe", "ü": "ue", "å": "aa", "ø": "oe"})


def folded(text: str) -> str:
    """Normalise what FTS5 does not. It handles only case and Latin accents."""
    text = unicodedata.normalize("NFKC", text)
    return re.sub(_FOLDED, lambda found: _LETTERS.get(found[0], ""), text)


def bare(text: str) -> str:
    """Like `folded`, but also normalise case and Latin accents."""
    if text.isascii():
        return text.lower()
    letters = unicodedata.normalize("NFD", folded(text).casefold())
    return unicodedata.normalize("NFC", re.sub("(?<=[a-z])[\u0300-\u036f]+", "", letters))


def written_out(text: str) -> list[str]:
    """The words with an umlaut, as they are typed without one: Müller as "mueller"."""
    if text.isascii():
        return []
    pieces = (unicodedata.normalize("NFC", piece).lower() for piece in split_into_chunks(text))
    words = dict.fromkeys(
        word
        for piece in pieces
        if re.search("[äöüåø]", piece)
        for word in re.findall(r"\w+", piece)
    )
    return [other for word in words if (other := word.translate(_WRITTEN_OUT)) != word]
