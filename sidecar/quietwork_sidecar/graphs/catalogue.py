"""The catalogue: every page's path, title and aliases, and how to write a link to one."""

import json
import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from operator import attrgetter
from typing import Any

from quietwork_markdown.dialects import Dialect
from quietwork_markdown.links import relative_url
from quietwork_markdown.names import fold, without_md
from quietwork_markdown.prose import Prose
from quietwork_proto.v1 import agent_pb2 as pb
from quietwork_sidecar.graphs.cache import cached_until_index_changes
from quietwork_sidecar.indexed_pages import CatalogueEntry, IndexedPage
from quietwork_sidecar.runtime_client import RuntimeClient

# The catalogue includes a page's front matter only if it has one of these fields.
FIELDS = ("type", "supersedes")
INDEX_PAGE_NAMES = ("index", "_index", "readme", "home")


@dataclass
class Catalogue:
    dialect: Dialect
    pages: dict[str, CatalogueEntry]

    @cached_property
    def _stems(self) -> Counter[str]:
        return Counter(fold(page.stem) for page in self.pages.values())

    @cached_property
    def stems_containing(self) -> Callable[[str], list[str]]:
        return cache(lambda name: [page.stem for page in self.pages.values() if name in page.stem])

    def prose_of(self, page: IndexedPage) -> Prose:
        return Prose(page.text, self.dialect)

    def wikilink_name(self, path: str) -> str | None:
        """The shortest name by which a wikilink reaches the file, or None if no wikilink can."""
        name = without_md(path.rpartition("/")[2])
        if self.dialect == "logseq" and path in self.pages:
            name = self.pages[path].title
        elif self._stems[fold(name)] > 1:
            name = without_md(path)
        return None if re.search(r"[\[\]|#^]", name) else name

    def wikilink(
        self, path: str, label: str = "", fragment: str = "", pipe: str = "|"
    ) -> str | None:
        if (name := self.wikilink_name(path)) is None:
            return None
        target = f"{name}#{fragment}" if fragment else name
        if not label or label == name:
            return f"[[{target}]]"
        if self.dialect == "logseq":
            return f"[{label}]([[{target}]])"
        return (
            f"[[{label}{pipe}{target}]]"
            if self.dialect == "dendron"
            else f"[[{target}{pipe}{label}]]"
        )

    def link(self, source: str, path: str, label: str, *, wikilinks: bool) -> str | None:
        """A new link from the page `source` to `path`."""
        if wikilinks:
            return self.wikilink(path, label)
        return f"[{label}]({relative_url(source, path)})"


async def read_survey(client: RuntimeClient) -> Any:
    return await client.call("Survey")


async def read_link_style(client: RuntimeClient) -> Any:
    return await client.call("ReadLinkStyle")


@cached_until_index_changes
async def read_catalogue(client: RuntimeClient) -> Catalogue:
    survey = await client.cached(read_survey)
    pages, request = list[CatalogueEntry](), pb.ListPagesRequest(fields=FIELDS)
    while (batch := await client.call("ListPages", request)).last:
        pages += map(CatalogueEntry, *map(json.loads, batch.columns))
        request.after = batch.last
    pages.sort(key=attrgetter("path"))
    return Catalogue(survey.dialect, {page.path: page for page in pages})
