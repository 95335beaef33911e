"""Detects which note-taking tool a workspace belongs to, from that tool's own files."""

import json
import re
from pathlib import Path
from typing import Literal

from quietwork_markdown.dialects import Dialect, Layout
from quietwork_markdown.names import fold
from quietwork_server.decoding import decode

_MARKERS = re.compile(
    r"\.obsidian(/(templates|daily-notes)\.json)?|\.foam|dendron\.yml|mkdocs\.ya?ml"
    r"|logseq(/config\.edn)?|[^/]*\.schema\.yml|(pages|journals)/[^/]*\.org"
)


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
        return ""  # The file belongs to Obsidian, so a bad one is not an error here.
