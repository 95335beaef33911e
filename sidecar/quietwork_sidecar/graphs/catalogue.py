"""Every page by its names, and how this workspace writes a link to one."""

import json
import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from operator import attrgetter
from typing import Any

from quietwork_markdown.dialects import Dialect
from quietwork_markdown.links import relative_url
from quietwork_markdown.names import fold, without_md
from quietwork_markdown.paths import stem_of
from quietwork_markdown.prose import Prose
from quietwork_proto.v1 import agent_pb2 as pb
from quietwork_sidecar.graphs.keeping import while_unchanged
from quietwork_sidecar.line import Line
from quietwork_sidecar.values import Entry, IndexedPage

# The catalogue has the front matter of the pages with one of these.
FIELDS = ("type", "supersedes")
FRONT_PAGES = ("index", "_index", "readme", "home")


@dataclass
class Catalogue:
    dialect: Dialect
    pages: dict[str, Entry]

    @cached_property
    def _stems(self) -> Counter[str]:
        return Counter(fold(page.stem) for page in self.pages.values())

    def prose_of(self, page: IndexedPage) -> Prose:
        return Prose(page.text, self.dialect)

    def name_of(self, path: str) -> str | None:
        """What a wikilink calls the file. None if its name cannot stand in one."""
        name = without_md(path.rpartition("/")[2])
        if self.dialect == "logseq" and path in self.pages:
            name = self.pages[path].title
        elif self._stems[fold(name)] > 1:
            name = without_md(path)
        return None if re.search(r"[\[\]|#^]", name) else name

    def wikilink(
        self, path: str, label: str = "", fragment: str = "", pipe: str = "|"
    ) -> str | None:
        if (name := self.name_of(path)) is None:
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

    def link(self, source: str, path: str, label: str, style: pb.LinkStyle) -> str | None:
        """A new link, in the style that the author mostly writes."""
        if style.wikilinks:
            return self.wikilink(path, label)
        return f"[{label}]({relative_url(source, path)})"


@while_unchanged
async def read_survey(line: Line) -> Any:
    return await line.call("Survey")


async def read_link_style(line: Line) -> Any:
    return await line.call("ReadLinkStyle")


@while_unchanged
async def read_catalogue(line: Line) -> Catalogue:
    survey = await line.once(read_survey)
    pages, request = list[Entry](), pb.ListPagesRequest(fields=FIELDS)
    while (some := await line.call("ListPages", request)).last:
        pages += map(Entry, *map(json.loads, some.columns))
        request.after = some.last
    pages.sort(key=attrgetter("path"))
    return Catalogue(survey.dialect, {page.path: page for page in pages})


def which(paths: Collection[str]) -> str:
    """For a summary. A front page is known by its folder."""
    if len(paths) != 1:
        return f"{len(paths)} pages"
    (path,) = paths
    stem = stem_of(path)
    return "/".join([*path.split("/")[-2:-1], stem]) if fold(stem) in FRONT_PAGES else stem


def told_apart(a: str, b: str) -> tuple[str, str]:
    """For a summary that names two pages. Namesakes are known by their paths."""
    return (a, b) if fold(stem_of(a)) == fold(stem_of(b)) else (which([a]), which([b]))


def quoted(names: list[str], most: int = 3) -> str:
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(f'"{name}"' for name in names[:most]) + rest
