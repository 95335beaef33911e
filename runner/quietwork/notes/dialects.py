"""Which tool's rules a workspace follows, and which of its pages play a special part."""

import json
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, TypeAlias

from quietwork.decoding import decode
from quietwork.notes.paths import stem_of
from quietwork_proto.names import fold

Dialect: TypeAlias = Literal["obsidian", "dendron", "logseq", "mkdocs", "foam", "plain"]
Role: TypeAlias = Literal["", "entry", "daily", "template", "child", "retired"]

_MARKERS = re.compile(
    r"\.obsidian(/(templates|daily-notes)\.json)?|\.foam|dendron\.yml|mkdocs\.ya?ml"
    r"|logseq(/config\.edn)?|[^/]*\.schema\.yml|(pages|journals)/[^/]*\.org"
)
_DATED = re.compile(r"(daily\.journal\.)?\d{4}[-_.](\d\d[-_.]\d\d|w\d\d)(\b|_).*")
_TEMPLATES = re.compile(r"(^|/)[\W\d_]*templates?/")


@dataclass(frozen=True, slots=True)
class Layout:
    dialect: Dialect
    template_folder: str = ""
    daily_folder: str = ""
    has_org_pages: bool = False
    """Those are not read, so a block that is not found may be in one of them."""

    def role_of(self, path: str) -> Role:
        """A page with a role needs no link to it, so it is never an orphan."""
        path = fold(path)
        stem = stem_of(path)
        dendron = self.dialect == "dendron"
        if (
            _TEMPLATES.search(path)
            or _inside(path, self.template_folder)
            or (dendron and stem.startswith("templates."))
        ):
            return "template"
        if _DATED.fullmatch(stem) or _inside(path, self.daily_folder):
            return "daily"
        if path in ("readme.md", "index.md") or (dendron and stem == "root"):
            return "entry"
        if self.dialect == "logseq" and path == "pages/contents.md":
            return "entry"
        return "child" if dendron and "." in stem else ""


def detect(root: Path, chosen: Dialect | Literal["auto"]) -> Layout:
    dialect = _recognise(root) if chosen == "auto" else chosen
    if dialect == "obsidian":
        return Layout(dialect, _folder_in(root, "templates"), _folder_in(root, "daily-notes"))
    if dialect == "logseq":
        org = any(any(root.glob(f"{folder}/*.org")) for folder in ("pages", "journals"))
        return Layout(dialect, daily_folder="journals", has_org_pages=org)
    return Layout(dialect)


def affects_layout(path: str) -> bool:
    return bool(_MARKERS.fullmatch(path))


def _recognise(root: Path) -> Dialect:
    def nearby(*names: str) -> bool:
        return any(_exists(folder / name) for folder in (root, root.parent) for name in names)

    if _exists(root / ".obsidian"):
        return "obsidian"
    if nearby("dendron.yml") or any(root.glob("*.schema.yml")):
        return "dendron"
    if _exists(root / "logseq/config.edn"):
        return "logseq"
    if nearby("mkdocs.yml", "mkdocs.yaml"):
        return "mkdocs"
    return "foam" if _exists(root / ".foam") else "plain"


def _exists(path: Path) -> bool:
    try:
        return path.exists()
    except OSError:
        return False


def _folder_in(root: Path, setting: str) -> str:
    path = root / ".obsidian" / f"{setting}.json"
    try:
        if not path.is_file() or path.stat().st_size > 1_000_000:
            return ""
        return fold(json.loads(decode(path.read_bytes()).text)["folder"].strip("/"))
    except (OSError, ValueError, LookupError, TypeError, AttributeError, RecursionError):
        return ""  # The file is Obsidian's, and only a hint to us.


def _inside(path: str, folder: str) -> bool:
    return bool(folder) and path.startswith(f"{folder}/")
