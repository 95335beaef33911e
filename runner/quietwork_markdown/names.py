"""Normalising the names of pages for comparison. The runtime and the sidecar must agree on it."""

import re
import unicodedata

_NOT_KEPT = re.compile(r"[^\w+#]|_")
_ASCII_NOT_KEPT = bytes(byte for byte in range(128) if _NOT_KEPT.match(chr(byte)))


def fold(text: str) -> str:
    """Normalise a name as links are resolved: case-folded, in NFC, and with ordinary spaces."""
    if text.isascii():
        return text.lower()
    text = text.replace("\u00a0", " ").replace("\u202f", " ")
    return unicodedata.normalize("NFC", unicodedata.normalize("NFD", text).casefold())


def without_md(path: str) -> str:
    return path[:-3] if path[-3:].lower() == ".md" else path


def alphanumeric_key(text: str) -> str:
    """A looser form than `fold`, without accents, spaces or punctuation other than `+` and `#`."""
    if text.isascii():
        return text.encode().translate(None, _ASCII_NOT_KEPT).lower().decode()
    return _NOT_KEPT.sub("", unicodedata.normalize("NFKD", text.casefold()))
