"""Pointing a link at another file, with its label, its fragment and its style left alone."""

import re
from collections.abc import Callable
from functools import cache, partial
from urllib.parse import unquote

from quietwork_proto.names import without_md
from quietwork_proto.v1 import agent_pb2 as pb
from quietwork_sidecar.graphs.catalogue import Catalogue, address
from quietwork_sidecar.values import Edit, IndexedPage
from quietwork_workspace.notes.markdown.links import DEFINITION
from quietwork_workspace.notes.markdown.prose import Prose

_INLINE = re.compile(r"\]\(\s*(?:<([^<>#]*)|((?:[^\s()#]|\([^\s()]*\))*))")


def relink(
    page: IndexedPage,
    links: list[pb.Link],
    path: str,
    catalogue: Catalogue,
    *,
    keep_words: bool = False,
) -> list[Edit]:
    """With `keep_words`, a link without a label gets its old target as one, and reads as before."""
    prose = cache(partial(catalogue.prose_of, page))  # Most links do not need it.
    spans = {
        span
        for link in links
        if link.end and (span := _respelled(page, prose, link, path, catalogue, keep_words))
    }
    return [Edit.replace_span(page, *span) for span in sorted(spans)]


def _respelled(
    page: IndexedPage,
    prose: Callable[[], Prose],
    link: pb.Link,
    path: str,
    catalogue: Catalogue,
    keep_words: bool,
) -> tuple[int, int, str] | None:
    written = page.text[link.start : link.end]
    if link.style == "wiki" and written.endswith("]]") and (name := catalogue.name_of(path)):
        at = (
            written.rfind(link.target)
            if catalogue.dialect == "dendron"
            else written.find(link.target)
        )
        unsafe = '"\\' if page.text[link.start - 1 : link.start] == '"' else "'\"\\"
        if at < 0 or (link.field and set(unsafe) & set(name)):
            return None
        new = written[:at] + name + written[at + len(link.target) :]
        if keep_words and "|" not in written and not written.startswith("!"):
            pipe = "\\|" if prose().in_table(link.start) else "|"
            new = catalogue.wikilink(path, link.target, link.fragment, pipe) or new
        return link.start, link.end, new
    if link.style == "markdown":
        found = list(_INLINE.finditer(page.text, link.start, link.end))
    else:
        defined = DEFINITION.finditer(page.text) if link.style == "reference" else ()
        found = [match for match in defined if not prose().in_code(match.end() - 1)]
    for match in reversed(found):
        group = 1 if match[1] is not None else 2
        if unquote(match[group]).strip() == link.target:
            new = address(page.path, path)
            if (
                catalogue.dialect == "obsidian"
                and "/" not in link.target
                and catalogue.name_of(path)
            ):
                new = address(
                    "", path if "/" in (catalogue.name_of(path) or "") else path.rpartition("/")[2]
                )
            if "." not in link.target.rpartition("/")[2]:
                new = without_md(new)
            return *match.span(group), unquote(new) if group == 1 else new
    return None
