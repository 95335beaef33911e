"""Parsing a page, a canvas or a base into what the index stores.

Bad input gives a `Problem`, not an error.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple

import yaml

from quietwork_markdown import logseq
from quietwork_markdown.anchors import anchors_of
from quietwork_markdown.bases import base_links
from quietwork_markdown.body import read_body
from quietwork_markdown.canvases import canvas_links
from quietwork_markdown.conflict_markers import find_conflict
from quietwork_markdown.dialects import Dialect, Layout, Role
from quietwork_markdown.front_matter import (
    RELATIONS,
    FrontMatter,
    canonical_key,
    field_value,
    read_front_matter,
)
from quietwork_markdown.line_endings import replace_lone_returns
from quietwork_markdown.links import (
    PLACEHOLDER,
    WIKILINK,
    Link,
    read_destination,
    read_wikilink,
    soft_wikilinks,
)
from quietwork_markdown.paths import stem_of
from quietwork_markdown.ranges import split_into_chunks

_RELATION_FIELD = re.compile(r"(?i)(?:from|supersedes|by)\**::")
_INLINE_FIELD = re.compile(r"([\w -]{1,30})\**::[^:\n]*\Z")
_ZETTEL_ID = re.compile(r"(?<!\d)(?:\d{14}|\d{12})(?!\d)")
_WHOLE_MARKDOWN_LINK = re.compile(r"!?\[[^\]]*\]\(<?([^()<>]+)>?\)")


class Problem(NamedTuple):
    kind: Literal["invalid_front_matter", "unreadable", "sync_conflict"]
    message: str
    line: int = 0


@dataclass(slots=True)
class ParsedPage:
    title: str = ""
    fields: dict[str, Any] = field(default_factory=dict)
    aliases: list[str] = field(default_factory=list)
    links: list[Link] = field(default_factory=list)
    anchors: set[str] | None = None
    """None if links to the page's fragments cannot be checked."""
    names: list[str] = field(default_factory=list)
    """Other names by which a link can reach the page, in a dialect that allows them."""
    body_start: int = 0
    problem: Problem | None = None
    role: Role = ""


def parse_page(path: str, text: str, layout: Layout) -> ParsedPage:
    text, dialect = replace_lone_returns(text), layout.dialect
    matter = read_front_matter(text)
    source = text[matter.body_start :]
    body = read_body(source, dialect)
    page = ParsedPage(fields=matter.fields, body_start=matter.body_start)
    if dialect == "logseq":
        page.fields = {**matter.fields, **logseq.properties_of(source)}
        body.links += logseq.extra_links(source, soft_blocks=layout.has_org_pages)
        page.aliases = logseq.page_names_in(page.fields.get("alias"))
        title = str(page.fields.get("title") or logseq.name_from_file(path))
        page.names = [title, logseq.name_from_file(path), *page.aliases, *logseq.block_names(text)]
    else:
        page.aliases = _as_strings(
            field_value(page.fields, "aliases") or field_value(page.fields, "alias")
        )
        page.anchors = anchors_of(body.headings, source, dialect) if body.is_complete else None
        title = next(iter(_as_strings(field_value(page.fields, "title"), split=False)), body.title)
    if dialect == "plain":
        page.names = _zettel_ids(path, page.fields)
    page.title = " ".join(title.split())[:200] or stem_of(path)
    has_inline_fields = "::" in source and any(
        map(_RELATION_FIELD.search, split_into_chunks(source))
    )
    for link in body.links:
        link.start, link.end = link.start + matter.body_start, link.end + matter.body_start
        if (
            has_inline_fields
            and (colons := text.rfind("::", max(0, link.start - 200), link.start)) > 0
        ):
            key = _INLINE_FIELD.search(text, max(0, colons - 30), link.start)
            link.field = (
                name if key and (name := canonical_key(key[1].strip("- "))) in RELATIONS else ""
            )
    page.links = sorted(_field_links(matter, text, dialect) + body.links, key=lambda x: x.start)
    page.role = "retired" if field_value(page.fields, "superseded_by") else layout.role_of(path)
    if matter.is_drawing or path.lower().endswith(".excalidraw.md"):
        page.role, page.anchors = "drawing", None  # Its fragments name shapes.
        for link in page.links:
            link.end = link.start
    _number_lines(page.links, text)
    is_template = page.role == "template" and PLACEHOLDER.search(text, 0, matter.end)
    if matter.problem and not is_template:
        line = text.count("\n", 0, matter.problem_at) + 1
        message = f"The front matter is not valid: {matter.problem}."
        page.problem = Problem("invalid_front_matter", message, line)
    page.problem = _conflict_in(text, matter.body_start, dialect) or page.problem
    return page


def parse_canvas(path: str, text: str, layout: Layout) -> ParsedPage:
    """Parse a canvas or a base."""
    text, canvas = replace_lone_returns(text), ParsedPage(title=stem_of(path))
    is_base = path.lower().endswith(".base")
    try:
        links = base_links(text) if is_base else canvas_links(text, layout.dialect)
        canvas.links = sorted(links, key=lambda link: link.start)
    except (ValueError, AttributeError, TypeError, RecursionError, yaml.YAMLError):
        what = "a base: its YAML" if is_base else "a canvas: its JSON"
        canvas.problem = Problem("unreadable", f"It is not {what} is not valid.")
    canvas.problem = _conflict_in(text, len(text), layout.dialect) or canvas.problem
    _number_lines(canvas.links, text)
    return canvas


def _conflict_in(text: str, body_start: int, dialect: Dialect) -> Problem | None:
    if (start := find_conflict(text, body_start, dialect)) is None:
        return None
    message = "It has the markers of a merge conflict. Keep what is right, and delete the markers."
    return Problem("sync_conflict", message, text.count("\n", 0, start) + 1)


def _zettel_ids(path: str, fields: dict[str, Any]) -> list[str]:
    """The timestamps by which Zettlr links to a page: its `id` field, and one in its name."""
    declared = str(fields.get("id") or fields.get("ID") or "")
    return _ZETTEL_ID.findall(stem_of(path))[:1] + [declared] * bool(_ZETTEL_ID.fullmatch(declared))


def _field_links(matter: FrontMatter, text: str, dialect: Dialect) -> list[Link]:
    if matter.unsupported_format:
        return soft_wikilinks(text, 0, matter.body_start, dialect)
    links = list(_bare_relations(matter, dialect))
    for scalar in matter.scalars:
        found = [(m[0], read_wikilink(m[1], dialect)) for m in WIKILINK.finditer(scalar.value)]
        if not found and (whole := _WHOLE_MARKDOWN_LINK.fullmatch(scalar.value)):
            found = [(whole[0], read_destination(whole[1], "markdown", dialect))]
        position = scalar.start
        for written, link in found:
            if link is not None:
                link.field, link.start, link.end = scalar.key, scalar.start, scalar.start
                # If YAML escapes part of the link, only its line is known.
                if (start := text.find(written, position, scalar.end)) >= 0:
                    link.start, link.end = start, (position := start + len(written))
                links.append(link)
    return links


def _bare_relations(matter: FrontMatter, dialect: Dialect) -> Iterator[Link]:
    """The links of relations that are written without brackets, such as `derived_from: Town`."""
    for key, value in matter.fields.items():
        for name in _as_strings(value, split=False) if canonical_key(key) in RELATIONS else ():
            if not re.search(r"\[\[|\]\(|://", name) and (link := read_wikilink(name, dialect)):
                at = matter.spans[key].value_start
                soft = link.soft or canonical_key(key) != "derived_from"
                yield replace(link, field=canonical_key(key), soft=soft, start=at, end=at)


def _number_lines(links: list[Link], text: str) -> None:
    line, position = 1, 0
    for link in links:
        line += text.count("\n", position, link.start)
        link.line, position = line, link.start
        if link.start == link.end:
            link.start = link.end = 0


def _as_strings(value: object, *, split: bool = True) -> list[str]:
    if isinstance(value, str):
        value = re.split("[,，、]", value) if split else [value]
    items = value if isinstance(value, list) else []
    return [text for item in items if type(item) in (str, int) and (text := str(item).strip())]
