"""Paths inside a workspace, and what a file's name says about its kind.

A path is relative to the workspace's root, uses `/`, and is spelled as it is on disk.
"""

import re
from typing import Literal, TypeAlias

from quietwork_markdown.conflict_names import is_conflict_name, original_name
from quietwork_markdown.names import without_md

Kind: TypeAlias = Literal[
    "page", "canvas", "attachment", "folder", "ignored", "conflict", "placeholder"
]
"""A "canvas" has links but is not a page: an Obsidian canvas or base."""

_ICLOUD_STUB = re.compile(r"\.(.+)\.icloud")

MEDIA_EXTENSION = re.compile(
    r"(?i)\.(?:png|jpe?g|gif|svg|webp|avif|heic|bmp|mp[34]|m4a|wav|ogg|mov|webm)$"
)


def folder_of(path: str) -> str:
    return path.rpartition("/")[0]


def name_of(path: str) -> str:
    return path.rpartition("/")[2]


def stem_of(path: str) -> str:
    return without_md(name_of(path))


def is_skipped(name: str) -> bool:
    """Whether a file or folder with this name is left out of the workspace."""
    return name.startswith(".") or name == "node_modules"


def is_hidden(path: str) -> bool:
    """Whether any part of the path is a skipped name."""
    if not path.startswith(".") and "/." not in path and "node_modules" not in path:
        return False
    return any(is_skipped(part) and part not in (".", "..") for part in path.split("/"))


def kind_of(name: str) -> Kind:
    extension = name.rpartition(".")[2].lower()
    if extension not in ("md", "canvas", "base") or "." not in name or name.startswith("~$"):
        return "attachment"
    if is_conflict_name(name):
        return "conflict"
    return "page" if extension == "md" else "canvas"


def conflict_original(conflict: str) -> str:
    """The path of the page that a sync-conflict copy was made from."""
    return join_path(folder_of(conflict), original_name(name_of(conflict)))


def icloud_stub_target(name: str) -> str | None:
    """The name of the file that an iCloud placeholder stands for, or None for any other name."""
    return stub[1] if (stub := _ICLOUD_STUB.fullmatch(name)) else None


def join_path(folder: str, name: str) -> str:
    return f"{folder}/{name}" if folder else name
