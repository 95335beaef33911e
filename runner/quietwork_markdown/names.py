"""How the names of pages compare. The runtime and the sidecar must agree on it."""

import unicodedata


def fold(text: str) -> str:
    """Text as names are compared: without case, composed, and with ordinary spaces."""
    if text.isascii():
        return text.lower()
    text = text.replace("\u00a0", " ").replace("\u202f", " ")
    return unicodedata.normalize("NFC", unicodedata.normalize("NFD", text).casefold())


def without_md(path: str) -> str:
    return path[:-3] if path[-3:].lower() == ".md" else path
