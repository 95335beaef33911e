"""The links and headings of a page's body, from pyromark's events."""

import re
from dataclasses import dataclass, field, replace
from typing import Any

import pyromark
from pyromark import Options

from quietwork_workspace.notes.markdown.dialects import Dialect
from quietwork_workspace.notes.markdown.links import Link, Style, read_destination, read_wikilink

OPTIONS = (
    Options.ENABLE_WIKILINKS
    | Options.ENABLE_TABLES
    | Options.ENABLE_MATH
    | Options.ENABLE_FOOTNOTES
    | Options.ENABLE_TASKLISTS
)

# The parser's events can take 500 times the memory of their text, so a long page goes in pieces.
LONGEST_PIECE = 500_000
MOST_LINKS = 50_000

_FENCE = re.compile(r"^```", re.MULTILINE)
_HTML_LINK = re.compile(r"""<(?:a|img)\s[^<>]{0,500}?\b(?:href|src)\s*=\s*["']([^"'<>]+)["']""")
# `[[1]](guide.md)` is a Markdown link whose label is in brackets.
_CITATION = re.compile(r"\((https?:[^\s)]*|[^\s()]*(?:[/#]|\.md)[^\s()]*)\)?")
_ATTRIBUTES = re.compile(r"\{[^{}]*\}\s*$")
_BLOCK_ID = re.compile(r"\s\^[\w-]+\s*$")


@dataclass(slots=True)
class Body:
    links: list[Link] = field(default_factory=list)
    headings: list[tuple[str, ...]] = field(default_factory=list)
    title: str = ""
    """The first heading of the first level."""
    whole: bool = True
    """False where the reading stopped at `MOST_LINKS`."""


class Offsets:
    """Turns byte offsets into character offsets, at a cost of the distance from the last one."""

    def __init__(self, text: str) -> None:
        self.data = text.encode()
        self._same = len(self.data) == len(text)
        self._byte = self._character = 0

    def __call__(self, byte: int) -> int:
        if self._same:
            return byte
        low, high = sorted((self._byte, byte))
        distance = len(self.data[low:high].decode())
        self._character += distance if byte > self._byte else -distance
        self._byte = byte
        return self._character


def events_of(text: str) -> Any:
    try:
        return pyromark.events_with_range(text, options=OPTIONS)
    except BaseException as error:
        # A panic in the Rust parser derives from BaseException, and cannot be imported.
        if type(error).__name__ != "PanicException":
            raise
        return pyromark.events_with_range(text, options=Options.ENABLE_TABLES)


def read_body(text: str, dialect: Dialect) -> Body:
    """Offsets count from the start of `text`. Lines are left for the caller to fill in."""
    if len(text) <= LONGEST_PIECE:
        return _read_piece(text, dialect)
    body, start = Body(), 0
    while start < len(text) and len(body.links) < MOST_LINKS and len(body.headings) < MOST_LINKS:
        end = start + LONGEST_PIECE
        if end < len(text):
            end = (
                (text.rfind("\n\n", start + 1, end) + 1)
                or (text.rfind("\n", start + 1, end) + 1)
                or end
            )
        # A code block that the cut falls in is opened again.
        reopened = "```\n" * (len(_FENCE.findall(text, 0, start)) % 2)
        piece, shift = _read_piece(reopened + text[start:end], dialect), start - len(reopened)
        for link in piece.links:
            link.start, link.end = link.start + shift, link.end + shift
        body = Body(
            body.links + piece.links, body.headings + piece.headings, body.title or piece.title
        )
        start = end
    return replace(body, links=body.links[:MOST_LINKS], whole=start >= len(text))


def _read_piece(text: str, dialect: Dialect) -> Body:
    body, offsets = Body(), Offsets(text)
    heading: list[str] | None = None
    for event, where in events_of(text):
        if type(event) is str:
            continue
        if (tag := event.get("Start")) is not None:
            if type(tag) is str:
                continue
            if details := tag.get("Link") or tag.get("Image"):
                start, end = offsets(where["start"]), offsets(where["end"])
                if link := _read_link(details, text, start, end, dialect):
                    link.start, link.end = start, end
                    body.links.append(link)
            elif "Heading" in tag:
                heading = []
        elif heading is not None:
            if type(end_tag := event.get("End")) is dict and "Heading" in end_tag:
                typed = offsets.data[where["start"] : where["end"]].decode()
                _add_heading(body, "".join(heading), typed, end_tag["Heading"])
                heading = None
            else:
                heading.append(
                    event.get("Text") or event.get("Code") or event.get("InlineMath") or ""
                )
        elif "Text" not in event and (html := event.get("InlineHtml") or event.get("Html")):
            for url in _HTML_LINK.findall(html):
                if link := read_destination(url, "html", dialect):
                    link.start = link.end = offsets(where["start"])
                    body.links.append(link)
    return body


def _read_link(details: Any, text: str, start: int, end: int, dialect: Dialect) -> Link | None:
    kind = details["link_type"]
    if type(kind) is dict:
        written = text[start:end].removeprefix("!")
        if not written.startswith("[["):
            return None
        if cited := _CITATION.match(text, end):
            return read_destination(cited[1], "html", dialect)
        return read_wikilink(written[2:-2], dialect)
    if kind in ("Autolink", "Email"):
        return None
    style: Style = "markdown" if kind == "Inline" else "reference"
    return read_destination(details["dest_url"], style, dialect)


def _add_heading(body: Body, shown: str, typed: str, level: str) -> None:
    marked = "{" in shown or "^" in shown
    bare = (_BLOCK_ID.sub("", _ATTRIBUTES.sub("", shown)) if marked else shown).strip()
    body.headings.append((shown, bare, typed))
    if level == "H1" and not body.title:
        body.title = bare
