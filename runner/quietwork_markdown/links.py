"""The `Link` type, and reading and writing the targets of wikilinks and Markdown links."""

import posixpath
import re
from dataclasses import dataclass
from typing import Literal, TypeAlias
from urllib.parse import quote, unquote

from quietwork_markdown.dialects import Dialect

Style: TypeAlias = Literal["wiki", "markdown", "reference", "html", "canvas", "base", "block"]

WIKILINK = re.compile(r"!?\[\[([^\[\]\r\n]+)\]\]")
PLACEHOLDER = re.compile(r"\{\{|\{%|<%|\$\{|\$FOAM_")

_EXTERNAL = re.compile(r"[A-Za-z][A-Za-z0-9+.-]*:|//|www\.|[^@/\s]+@[^@/\s]+\.[a-z]+(?<!\.md)$")
_ATTACHMENT = re.compile(r"\.(png|jpe?g|gif|svg|webp|pdf|mp[34]|webm)$", re.IGNORECASE)
_EXTENSION = re.compile(r"\.(?!(?:html?|php|aspx?)$)[a-z]\w{0,5}$", re.IGNORECASE)
_PLAIN_NAME = re.compile(r"\w[\w ./-]*+(?<! )")
_VAULT = re.compile(r"dendron://[^/]*/")


@dataclass(slots=True)
class Link:
    style: Style
    target: str
    """As written, decoded, without `#…` or `|…`. Empty for a link within the page."""
    fragment: str = ""
    soft: bool = False
    """A soft link counts as a link to the page that it reaches, but is never reported as broken."""
    line: int = 0
    start: int = 0
    end: int = 0
    """`start` and `end` enclose the whole link, or only the address if its style is "html",
    "canvas" or "base". Both are 0 if its position is not known.
    """
    field: str = ""
    """The key of the field that contains the link, if any."""


def read_wikilink(inside: str, dialect: Dialect) -> Link | None:
    """Read the text between a wikilink's brackets. None if it is not a link to a page."""
    if dialect == "logseq":
        return Link("wiki", inside.strip(), soft=True) if inside.strip() else None
    if _PLAIN_NAME.fullmatch(inside):
        return Link("wiki", inside)
    parts = inside.replace("\\|", "|").split("|")
    target, _, fragment = parts[-1 if dialect == "dendron" else 0].partition("#")
    target, fragment = target.strip(), fragment.strip()
    if "\n" in inside or not (target or fragment) or target.startswith(("http://", "https://")):
        return None
    soft = bool(PLACEHOLDER.search(inside))
    if dialect == "dendron":
        # A wildcard names many notes, and a prefixed note may be in another vault.
        soft = soft or "*" in target or bool(_VAULT.match(target))
    return Link("wiki", target, fragment, soft)


def soft_wikilinks(text: str, start: int, end: int, dialect: Dialect) -> list[Link]:
    """The `[[x]]` in a range that is not Markdown.

    They may not be links, so they are soft and have no length, which keeps them from being edited.
    """
    found = [(m.start(), read_wikilink(m[1], dialect)) for m in WIKILINK.finditer(text, start, end)]
    return [
        Link("wiki", k.target, soft=True, start=at, end=at) for at, k in found if k and k.target
    ]


def read_destination(url: str, style: Style, dialect: Dialect) -> Link | None:
    """Read the URL of a Markdown or HTML link. None if it leads out of the workspace."""
    url = url.strip()
    if not url or _EXTERNAL.match(url) or url.startswith(("[[", "((")):
        return None
    target, _, fragment = url.partition("#")
    if dialect != "obsidian":
        target = re.sub(r"\?(?!\.md$)[^/]*$", "", target)
    target, fragment = unquote(target).strip(), unquote(fragment)
    if not (target or fragment):
        return None
    soft = bool(PLACEHOLDER.search(url))
    if style == "html":
        # Site generators leave HTML as it is, so it may name a route of the built site.
        is_route = bool(target) and not _EXTENSION.search(target)
        soft = soft or is_route or (dialect == "mkdocs" and bool(target))
    is_file = bool(_ATTACHMENT.search(target)) or target.lower().endswith(".md")
    if dialect == "logseq":
        soft = soft or not (is_file and target.startswith("../"))
    elif dialect == "mkdocs":  # Any other URL refers to the built site.
        soft = soft or target.startswith("/") or not (is_file or not target)
    elif dialect == "dendron":
        soft = soft or not (is_file or not target)
    elif dialect != "obsidian":
        soft = soft or target.lower().endswith(".html")
    return Link(style, target, fragment, soft)


def without_vault(target: str) -> str:
    """Remove Dendron's `dendron://vault/` prefix."""
    return _VAULT.sub("", target, count=1) if target.startswith("dendron://") else target


def relative_url(source: str, path: str) -> str:
    """The URL by which a Markdown link in the page `source` reaches `path`."""
    relative = posixpath.relpath(path, posixpath.dirname(source) or ".")
    return re.sub(r"[ ()<>#?%:\"]", lambda found: quote(found[0], safe=""), relative)
