"""Extracting the links and headings from a page's body."""

import re
from dataclasses import dataclass, field, replace
from typing import Any

from quietwork_markdown.dialects import Dialect
from quietwork_markdown.html_links import html_links
from quietwork_markdown.links import (
    Link,
    Style,
    read_destination,
    read_wikilink,
    soft_wikilinks,
)
from quietwork_markdown.syntax import FILLER, MAX_PARSE_LENGTH, ParsedChunk, parse_chunks

MAX_LINKS = 50_000

# `[[1]](guide.md)` is a Markdown link whose label is in brackets.
_CITATION = re.compile(r"\((https?:[^\s)]*|[^\s()]*(?:[/#]|\.md)[^\s()]*)\)?")
_ATTRIBUTES = re.compile(r"\{[^{}]*\}\s*$")
_BLOCK_ID = re.compile(r"\s\^[\w-]+\s*$")


@dataclass(slots=True)
class Body:
    links: list[Link] = field(default_factory=list)
    headings: list[tuple[str, ...]] = field(default_factory=list)
    """Each heading in three spellings: rendered, rendered without its id, and as typed."""
    title: str = ""
    """The first level-one heading."""
    is_complete: bool = True
    """False if reading stopped at `MAX_LINKS`."""


def read_body(text: str, dialect: Dialect) -> Body:
    """Offsets count from the start of `text`. The caller fills in each link's line number."""
    body = Body()
    for chunk in parse_chunks(text, dialect):
        if max(len(body.links), len(body.headings)) >= MAX_LINKS:
            body.is_complete = False
            break
        links = _read_chunk(chunk, dialect, body)
        for link in links if chunk.shift else ():
            link.start, link.end = link.start + chunk.shift, link.end + chunk.shift
        body.links += links
    if len(text) > MAX_PARSE_LENGTH:
        del body.links[MAX_LINKS:]
    return body


def _read_chunk(chunk: ParsedChunk, dialect: Dialect, body: Body) -> list[Link]:
    text = chunk.text
    heading: list[str] | None = None
    links = [link for at in chunk.embedded_code for link in soft_wikilinks(text, *at, dialect)]
    for event, where in chunk.events:
        if type(event) is str or (heading is None and ("Text" in event or "End" in event)):
            continue
        if (tag := event.get("Start")) is not None:
            if tag == "HtmlBlock":
                links += html_links(text, *chunk.range_of(where), dialect)
            elif type(tag) is str:
                continue
            elif details := tag.get("Link") or tag.get("Image"):
                start, end = chunk.range_of(where)
                if link := _read_link(details, text, start, end, dialect):
                    link.start, link.end = start, end
                    links.append(link)
            elif "Heading" in tag:
                heading = []
        elif "InlineHtml" in event:
            links += html_links(text, *chunk.range_of(where), dialect)
        elif heading is not None:
            if type(end_tag := event.get("End")) is dict and "Heading" in end_tag:
                typed = text[slice(*chunk.range_of(where))]
                _add_heading(body, "".join(heading), typed, end_tag["Heading"])
                heading = None
            else:
                heading.append(
                    event.get("Text") or event.get("Code") or event.get("InlineMath") or ""
                )
    return links


def _read_link(details: Any, text: str, start: int, end: int, dialect: Dialect) -> Link | None:
    kind = details["link_type"]
    if type(kind) is dict:
        written = text[start:end].removeprefix("!")
        if not written.startswith("[["):
            return None
        if cited := _CITATION.match(text, end):
            link = read_destination(cited[1], "markdown", dialect)
            return link and replace(link, soft=True)
        return read_wikilink(written[2:-2], dialect)
    if kind in ("Autolink", "Email"):
        return None
    style: Style = "markdown" if kind == "Inline" else "reference"
    return read_destination(details["dest_url"], style, dialect)


def _add_heading(body: Body, shown: str, typed: str, level: str) -> None:
    if FILLER in shown:
        shown = typed.partition("\n")[0].strip("# \r")
    marked = "{" in shown or "^" in shown
    bare = (_BLOCK_ID.sub("", _ATTRIBUTES.sub("", shown)) if marked else shown).strip()
    body.headings.append((shown, bare, typed))
    if level == "H1" and not body.title:
        body.title = bare
