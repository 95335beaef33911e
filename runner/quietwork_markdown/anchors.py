"""The anchors (headings and block ids) that a link's `#fragment` can point to.

Each tool makes slugs in its own way, but all of them keep the letters and digits. Anchors and
fragments are both reduced to those, so every style of slug matches.
"""

import re
import unicodedata
from collections.abc import Collection, Iterable

from quietwork_markdown.dialects import Dialect
from quietwork_markdown.names import fold

ANY_ANCHOR = "*"
"""An anchor that matches every fragment, for a page whose headings are generated at build time."""

_NOT_ALPHANUMERIC = re.compile(r"[\W_]+")
_ASCII_NOT_ALPHANUMERIC = bytes(byte for byte in range(128) if _NOT_ALPHANUMERIC.match(chr(byte)))
_BLOCK = re.compile(r"\^([\w-]+)[ \t]*(?:\r?$|\|)", re.MULTILINE)
_EXPLICIT = re.compile(
    r"""<\w[^<>]{0,500}?\b(?:id|name)\s*=\s*["']?([^"'\s<>]+)|\{:?[^{}\n]{0,100}?(?:#|\bid=["']?)([\w:.-]+)[^{}\n]{0,100}\}"""
)
_GENERATED = re.compile(r"\n(::: +\w+[.-]\w|--8<--|\{%-? *include)")
_BUILT_IN = re.compile(r"(?i:top)|L\d+(-L\d+)?|:~:.*|(user-content-)?fn(ref)?[:-].*|\[\^.*")
# What GitHub, GitLab and Bitbucket add to a file's view: the file itself, and lines and columns.
_ADDED_BY_HOST = re.compile(
    r"(?i:readme)|[\w-]+-ov-file|start-of-content|L\d+(C\d+)?(-L?\d+(C\d+)?)?|lines-\d[\d:,]*"
)


def anchors_of(headings: Iterable[Collection[str]], text: str, dialect: Dialect) -> set[str]:
    """Return a page's anchors.

    Each heading is given in all its spellings, rendered and as typed.
    """
    anchors: set[str] = set()
    seen: dict[str, int] = {}
    for spellings in headings:
        keys = set(map(_slug_key, set(spellings)))
        if not all(map(str.isascii, keys)):
            keys |= set(map(_without_accents, keys))
        for key in keys:
            repeats = seen.get(key, 0)
            anchors.add(f"{key}{repeats}" if repeats else key)
            seen[key] = repeats + 1
    if "^" in text:
        anchors.update(f"^{fold(name)}" for name in _BLOCK.findall(text))
    if "id=" in text or "name=" in text or (dialect != "obsidian" and "{" in text):
        anchors.update(_slug_key(html or attribute) for html, attribute in _EXPLICIT.findall(text))
    if dialect in ("mkdocs", "plain") and _GENERATED.search(f"\n{text}"):
        anchors.add(ANY_ANCHOR)
    return anchors - {""}


def has_anchor(anchors: Collection[str], fragment: str, dialect: Dialect) -> bool:
    """Whether a link's fragment points to one of the anchors."""
    if ANY_ANCHOR in anchors or _BUILT_IN.fullmatch(fragment) or _matches(anchors, fragment):
        return True
    if dialect in ("plain", "foam") and (
        _ADDED_BY_HOST.fullmatch(fragment)
        or _matches(anchors, fragment.removeprefix("user-content-"))
    ):
        return True
    if dialect != "dendron":
        return all(_matches(anchors, part) for part in fragment.split("#"))
    # Dendron can link to a range, such as `a,1:#*`, and to a front-matter value, as `>key`.
    parts = (re.sub(r",\d+$", "", part) for part in fragment.split(":#"))
    return all(p in ("^begin", "^end") or p.startswith(">") or _matches(anchors, p) for p in parts)


def _matches(anchors: Collection[str], part: str) -> bool:
    if part.startswith("^"):
        return fold(part) in anchors
    return not (key := _slug_key(part)) or key in anchors


def _slug_key(text: str) -> str:
    if text.isascii():
        return text.encode().translate(None, _ASCII_NOT_ALPHANUMERIC).lower().decode()
    return _NOT_ALPHANUMERIC.sub("", fold(text))


def _without_accents(key: str) -> str:
    return unicodedata.normalize("NFKD", key).encode("ascii", "ignore").decode()
