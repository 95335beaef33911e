"""Editing links to point at another file, keeping their labels, fragments and style."""

import json
import re
from collections.abc import Callable, Iterator, Mapping
from functools import cache, partial

from quietwork_markdown.dialects import Dialect
from quietwork_markdown.generated import may_be_generated
from quietwork_markdown.historical import RENAME_PHRASE, historical_ranges, is_historical_page
from quietwork_markdown.names import fold
from quietwork_markdown.paths import stem_of
from quietwork_markdown.prose import Prose
from quietwork_markdown.ranges import in_ranges
from quietwork_markdown.sections import Section, body_of, section_at, sections_of
from quietwork_proto.v1 import agent_pb2 as pb
from quietwork_sidecar.graphs.catalogue import Catalogue
from quietwork_sidecar.graphs.links.addresses import addresses_of, as_written, fragment_for, url_for
from quietwork_sidecar.indexed_pages import IndexedPage
from quietwork_sidecar.runtime_client import RuntimeClient
from quietwork_sidecar.values import Edit

_Span = tuple[int, int, str]


async def read_sections(client: RuntimeClient, path: str, dialect: Dialect) -> list[Section]:
    page = await client.read_page(path, links="none", fields=False)
    return sections_of(body_of(page.text), dialect) if page else []


def section_for(
    sections: list[Section], anchor: str, *, keep_title: bool = False
) -> Section | None:
    """The section to link to. None if the anchor is the page's title, which needs no fragment."""
    section = section_at(sections, anchor)
    is_title = (
        section
        and section.level == 1
        and (section.start, section.end) == (sections[0].start, sections[-1].end)
    )
    return None if is_title and not keep_title else section


def retarget_links(
    page: IndexedPage,
    links: list[pb.Link],
    path: str,
    catalogue: Catalogue,
    *,
    keep_label: bool = False,
    is_former_name: bool = False,
    sections: Mapping[str, Section | None] = {},
) -> list[Edit]:
    """Return the edits that point these links at `path`.

    With `keep_label`, a link without a label gets its old target as one, so the text reads as
    before. `is_former_name` says that the target was the page's real name: links in historical text
    then keep it as a label too, and a line that describes the rename is left alone.

    A link whose fragment is in `sections` gets the fragment of that section, or none for None.
    """
    if page.kind == "canvas":
        return [_retarget_node(page, link, path) for link in links if link.style == "canvas"]
    prose, spans = (
        cache(partial(catalogue.prose_of, page)),
        set[_Span](),
    )  # Most pages need no parsing.
    generated = prose().generated if may_be_generated(page.text) else []
    records = historical_ranges(page.text, page.body_start) if is_former_name else []
    if is_former_name and is_historical_page(page.path, page.title, page.role):
        records = [(page.body_start, len(page.text))]
    for link in links:
        if not link.end or in_ranges(generated, link.start):
            continue
        if is_former_name and _describes_the_rename(page, link, path):
            continue
        is_past = any(start <= link.start < end for start, end in records)
        keeps = keep_label or (is_past and not _has_same_stem(link, path))
        fragment = None
        if link.fragment in sections:
            section = sections[link.fragment]
            if (
                fragment := fragment_for(link, section, catalogue.dialect) if section else ""
            ) is None and link.fragment:
                continue
        if link.style == "wiki":
            spans.update(_wikilink_spans(page, prose, link, path, fragment, catalogue, keeps))
        else:
            spans.update(_address_spans(page, prose, link, path, fragment, catalogue))
    return [Edit.replace_span(page, *span) for span in sorted(spans)]


def _has_same_stem(link: pb.Link, path: str) -> bool:
    return fold(stem_of(link.target)) == fold(stem_of(path))


def _describes_the_rename(page: IndexedPage, link: pb.Link, path: str) -> bool:
    """Whether the line is like "Renamed [[a]] to [[b]]", which retargeting would make nonsense."""
    before = page.text[max(0, link.start - 200) : link.start].rpartition("\n")[2]
    beside = before + " " + page.text[link.end : link.end + 200].partition("\n")[0]
    if not RENAME_PHRASE.search(beside):
        return False
    name = path if _has_same_stem(link, path) else stem_of(path)
    is_named = re.search(rf"(?<!\w){re.escape(fold(name))}(?!\w)", fold(beside))
    return bool(is_named) or any(k.line == link.line and k.reaches == path for k in page.links)


def _retarget_node(canvas: IndexedPage, link: pb.Link, path: str) -> Edit:
    written = json.dumps(path, ensure_ascii=False)[1:-1]
    return Edit.replace_span(canvas, link.start, link.end, written)


def _wikilink_spans(
    page: IndexedPage,
    prose: Callable[[], Prose],
    link: pb.Link,
    path: str,
    fragment: str | None,
    catalogue: Catalogue,
    keep_label: bool,
) -> Iterator[_Span]:
    """`fragment` is None to keep the link's own."""
    written, is_dendron = page.text[link.start : link.end], catalogue.dialect == "dendron"
    name = link.target if link.reaches == path else catalogue.wikilink_name(path)
    if name is None or not written.endswith("]]"):
        return
    first = max(written.rfind("|") if is_dendron else 0, written.find("[[") + 1) + 1
    at = written.find(link.target or "#", first)
    unsafe = '"\\' if page.text[link.start - 1 : link.start] == '"' else "'\"\\"
    if at < 0 or (link.field and set(unsafe) & set(name + (fragment or ""))):
        return
    rest = written[at + len(link.target) :]
    if fragment is not None:
        rest = "#" * bool(fragment) + fragment + re.sub(r"^.*?(?=\\?\||\]\]$)", "", rest, count=1)
    new = written[:at] + name + rest
    if keep_label and "|" not in written and not written.startswith("!"):
        pipe = "\\|" if prose().in_table(link.start) else "|"
        kept = link.fragment if fragment is None else fragment
        new = catalogue.wikilink(path, link.target, kept, pipe) or new
    yield link.start, link.end, new


def _address_spans(
    page: IndexedPage,
    prose: Callable[[], Prose],
    link: pb.Link,
    path: str,
    fragment: str | None,
    catalogue: Catalogue,
) -> Iterator[_Span]:
    for at in addresses_of(page, link, prose, catalogue.dialect):
        new = page.text[at.start : at.path_end]
        if link.reaches != path:
            new = as_written(url_for(page.path, link, path, catalogue), at)
        if fragment is None:
            yield at.start, at.path_end, new
        else:
            new += page.text[at.path_end : at.hash] + "#" * bool(fragment)
            yield at.start, at.end, new + as_written(fragment, at)
