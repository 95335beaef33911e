"""Which tool's Markdown a workspace uses, and which pages are templates, daily notes and so on."""

import re
from dataclasses import dataclass
from typing import Literal, TypeAlias

from quietwork_markdown.names import fold
from quietwork_markdown.paths import stem_of

Dialect: TypeAlias = Literal["obsidian", "dendron", "logseq", "mkdocs", "foam", "plain"]
Role: TypeAlias = Literal["", "entry", "daily", "template", "child", "retired", "drawing"]

_DATED = re.compile(r"(daily\.journal\.)?\d{4}[-_.](\d\d[-_.]\d\d|w\d\d)(\b|_).*")
_TEMPLATES = re.compile(r"(^|/)[\W\d_]*templates?/")
# Of GitBook and mdBook, of docsify, and of a wiki on GitHub. "Summary.md" is an ordinary note.
_TABLES_OF_CONTENTS = ("SUMMARY.md", "_sidebar.md", "_Sidebar.md")


@dataclass(frozen=True, slots=True)
class Layout:
    """A workspace's dialect and its special folders."""

    dialect: Dialect
    template_folder: str = ""
    daily_folder: str = ""
    has_org_pages: bool = False
    """Org files are not parsed, so a block that is not found may be in one of them."""

    def role_of(self, path: str) -> Role:
        """The role that a page has by its path.

        A page with a role is never reported as an orphan.
        """
        if path in _TABLES_OF_CONTENTS:
            return "entry"
        path = fold(path)
        stem = stem_of(path)
        dendron = self.dialect == "dendron"
        if (
            _TEMPLATES.search(path)
            or _is_inside(path, self.template_folder)
            or (dendron and stem.startswith("templates."))
        ):
            return "template"
        if _DATED.fullmatch(stem) or _is_inside(path, self.daily_folder):
            return "daily"
        if path in ("readme.md", "index.md") or (dendron and stem == "root"):
            return "entry"
        if self.dialect == "logseq" and path == "pages/contents.md":
            return "entry"
        return "child" if dendron and "." in stem else ""


def _is_inside(path: str, folder: str) -> bool:
    return bool(folder) and path.startswith(f"{folder}/")
