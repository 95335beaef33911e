"""Editing links to point at another file, keeping their labels, fragments and style."""

import re
from collections.abc import Callable
from functools import cache, partial
from urllib.parse import unquote

from quietwork_markdown.generated import may_be_generated
from quietwork_markdown.historical import RENAME_PHRASE, historical_ranges, is_historical_page
from quietwork_markdown.links import DEFINITION, INLINE_DESTINATION, relative_url
from quietwork_markdown.names import fold, without_md
from quietwork_markdown.paths import stem_of
from quietwork_markdown.prose import Prose
from quietwork_markdown.ranges import in_ranges
from quietwork_proto.v1 import agent_pb2 as pb
from quietwork_sidecar.graphs.catalogue import Catalogue
from quietwork_sidecar.indexed_pages import IndexedPage
from quietwork_sidecar.values import Edit


def retarget_links(
    page: IndexedPage,
    links: list[pb.Link],
    path: str,
    catalogue: Catalogue,
    *,
    keep_label: bool = False,
    is_former_name: bool = False,
) -> list[Edit]:
    """Return the edits that point these links at `path`.

    With `keep_label`, a link without a label gets its old target as one, so the text reads as
    before. `is_former_name` says that the target was the page's real name: links in historical text
    then keep it as a label too, and a line that describes the rename is left alone.
    """
    prose, spans = cache(partial(catalogue.prose_of, page)), set()  # Most pages need no parsing.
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
        if span := _retargeted_span(page, prose, link, path, catalogue, keeps):
            spans.add(span)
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


def _retargeted_span(
    page: IndexedPage,
    prose: Callable[[], Prose],
    link: pb.Link,
    path: str,
    catalogue: Catalogue,
    keep_label: bool,
) -> tuple[int, int, str] | None:
    written = page.text[link.start : link.end]
    if link.style == "wiki" and written.endswith("]]") and (name := catalogue.wikilink_name(path)):
        at = (
            written.rfind(link.target)
            if catalogue.dialect == "dendron"
            else written.find(link.target)
        )
        unsafe = '"\\' if page.text[link.start - 1 : link.start] == '"' else "'\"\\"
        if at < 0 or (link.field and set(unsafe) & set(name)):
            return None
        new = written[:at] + name + written[at + len(link.target) :]
        if keep_label and "|" not in written and not written.startswith("!"):
            pipe = "\\|" if prose().in_table(link.start) else "|"
            new = catalogue.wikilink(path, link.target, link.fragment, pipe) or new
        return link.start, link.end, new
    if link.style == "markdown":
        found = list(INLINE_DESTINATION.finditer(page.text, link.start, link.end))
    else:
        defined = DEFINITION.finditer(page.text) if link.style == "reference" else ()
        found = [match for match in defined if not prose().in_code(match.end() - 1)]
    for match in reversed(found):
        group = 1 if match[1] is not None else 2
        if unquote(match[group]).strip() == link.target:
            new = relative_url(page.path, path)
            if (
                catalogue.dialect == "obsidian"
                and "/" not in link.target
                and catalogue.wikilink_name(path)
            ):
                new = relative_url(
                    "",
                    path
                    if "/" in (catalogue.wikilink_name(path) or "")
                    else path.rpartition("/")[2],
                )
            if "." not in link.target.rpartition("/")[2]:
                new = without_md(new)
            return *match.span(group), unquote(new) if group == 1 else new
    return None
