"""Every page by its names, and how this workspace writes a link to one."""

import posixpath
import re
import unicodedata
from collections import defaultdict
from dataclasses import dataclass
from typing import Any
from urllib.parse import quote

from quietwork_proto.names import fold, without_md
from quietwork_sidecar.graphs.sharing import while_unchanged
from quietwork_sidecar.line import Line
from quietwork_sidecar.values import IndexedPage
from quietwork_workspace.notes.markdown.dialects import Dialect
from quietwork_workspace.notes.markdown.prose import Prose

_NOISE = re.compile(r"[^\w+#]|_")


def squeeze(text: str) -> str:
    """Without case, accents, spaces and punctuation."""
    return _NOISE.sub("", unicodedata.normalize("NFKD", text.casefold()))


@dataclass
class Catalogue:
    dialect: Dialect
    wikilinks: bool
    pages: dict[str, IndexedPage]
    """With their fields, and without text or links."""
    by_stem: dict[str, list[IndexedPage]]

    def prose_of(self, page: IndexedPage) -> Prose:
        return Prose(page.text, self.dialect)

    def name_of(self, path: str) -> str | None:
        """What a wikilink calls the file. None if its name cannot stand in one."""
        name = without_md(path.rpartition("/")[2])
        if self.dialect == "logseq" and path in self.pages:
            name = self.pages[path].title
        elif len(self.by_stem.get(fold(name), ())) > 1:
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

    def link(self, source: str, path: str, label: str) -> str | None:
        """A new link, in the style that the author mostly writes."""
        if self.wikilinks:
            return self.wikilink(path, label)
        return f"[{label}]({address(source, path)})"


def address(source: str, path: str) -> str:
    relative = posixpath.relpath(path, posixpath.dirname(source) or ".")
    return re.sub(r"[ ()<>#?%:\"]", lambda found: quote(found[0], safe=""), relative)


@while_unchanged
async def read_survey(line: Line) -> Any:
    return await line.call("Survey")


@while_unchanged
async def read_catalogue(line: Line) -> Catalogue:
    survey = await line.once(read_survey)
    pages = {p.path: p async for p in line.every_page(fields=True) if p.kind == "page"}
    by_stem = defaultdict(list)
    for page in pages.values():
        by_stem[fold(page.stem)].append(page)
    return Catalogue(survey.dialect, survey.wikilinks, pages, dict(by_stem))


def quoted(names: list[str], most: int = 3) -> str:
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(f'"{name}"' for name in names[:most]) + rest
