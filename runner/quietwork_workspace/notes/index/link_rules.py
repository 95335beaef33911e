"""The rules that decide which file a link points to, in each dialect.

A file has a few names, and a link asks for one. The last part of a name is its key. Adding or
removing a file can affect only the links that share one of its keys.
"""

import posixpath
import re
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from quietwork_markdown.anchors import has_anchor
from quietwork_markdown.dialects import Dialect
from quietwork_markdown.links import Style, without_vault
from quietwork_markdown.names import fold, without_md
from quietwork_markdown.paths import Kind, folder_of, is_hidden, join_path, name_of

FILE, FOLDER_INDEX, FOLDER_README, FOLDER = range(4)
# A page that has an id as its whole name wins over one that only carries the id.
ZETTEL_ID = FOLDER_INDEX

_FILE_OR_FOLDER = re.compile(r"\.(?!html$)[a-z]\w{0,5}$|/$", re.IGNORECASE)


class Name(NamedTuple):
    key: str
    name: str
    rank: int


class LinkQuery(NamedTuple):
    """The names that a link may refer to."""

    key: str
    exact: tuple[str, ...]
    """Names to try, in order."""
    suffix: str | None = None
    """If no exact name matches, any name with this ending does."""
    worst_rank: int = FOLDER_README


def names_of(path: str, kind: Kind, dialect: Dialect, others: Sequence[str] = ()) -> set[Name]:
    name = fold(path) if kind == "folder" else without_md(fold(path))
    names = {Name(name_of(name), name, FOLDER if kind == "folder" else FILE)}
    index = {"index.md": FOLDER_INDEX, "readme.md": FOLDER_README}.get(name_of(fold(path)))
    if index and kind != "folder" and dialect in ("plain", "foam", "mkdocs"):
        names.add(Name(name_of(folder_of(name)), folder_of(name), index))
    if dialect != "logseq":
        return names | {Name(key, key, ZETTEL_ID) for key in others if key != name_of(name)}
    # Logseq's page names are not paths. The brackets keep the two from colliding.
    called = [f"[[{fold(other)}]]" for other in others]
    return names | {Name(key, key, min(place, 1)) for place, key in enumerate(called)}


def bare_key(target: str, dialect: Dialect) -> str | None:
    """The key of a wikilink that names no folder. A sole file with that key is the target."""
    wanted = link_query("", target, "wiki", dialect) if target else None
    return wanted.key if wanted and wanted.suffix == wanted.key else None


def link_query(folder: str, target: str, style: Style, dialect: Dialect) -> LinkQuery | None:
    """What to look up for a link, or None if it points outside the index and cannot be checked."""
    style = "wiki" if style == "base" else style
    if dialect == "logseq" and style in ("wiki", "block"):
        return LinkQuery(name := f"[[{fold(target)}]]", (name,))
    name = fold(without_vault(target)).replace("\\", "/")
    name = without_md(name.rstrip("/") or name)
    if style != "wiki" and dialect != "obsidian" and name.endswith(".html"):
        name = name.removesuffix(".html")
    follows_paths = style != "wiki" and dialect != "obsidian"
    if style == "wiki" and name and name[0] != "." and "/" not in name:  # The most common case.
        nearby = join_path(fold(folder), name)
        return LinkQuery(name, (name,) if dialect == "foam" else (name, nearby), name)
    if is_hidden(name) and "/" in name:
        return None
    nearby = _normal(join_path(fold(folder), name))
    from_root = _normal(name)
    suffix = None
    if name.startswith("/") or style == "canvas":
        exact: tuple[str, ...] = (from_root,)
    elif (
        name.startswith(("./", "../"))
        or name in (".", "..")
        or (follows_paths and _is_a_path(target, dialect))
    ):
        exact = (nearby,)
    elif follows_paths:
        exact, suffix = (nearby, from_root), from_root
    else:
        exact, suffix = (from_root,) if dialect == "foam" else (from_root, nearby), from_root
    if exact[0].partition("/")[0] == ".." or (follows_paths and is_hidden(name)):
        return None
    return LinkQuery(name_of(exact[0]), exact, suffix, FOLDER if follows_paths else FOLDER_README)


def _is_a_path(target: str, dialect: Dialect) -> bool:
    """Whether the link is resolved only relative to its page's folder, as on GitHub.

    A target with no extension may be for a wiki or a generated site, which have other rules.
    """
    names_a_file = bool(_FILE_OR_FOLDER.search(target))
    return dialect == "mkdocs" or (dialect in ("plain", "foam") and names_a_file)


class FilesWithKey:
    """The files that share one key."""

    def __init__(self, rows: Iterable[tuple[str, int, str, int]], dialect: Dialect) -> None:
        """Each row holds a name, its rank, and the path and id of its file."""
        by_length = dialect != "foam"
        self._rows = sorted(
            rows, key=lambda row: (row[1], by_length and (row[0].count("/"), len(row[0])), row[2])
        )
        self._exact = {name: (rank, file) for name, rank, _, file in reversed(self._rows)}
        self._by_suffix: dict[str, tuple[int, int]] | None = None

    def find(self, wanted: LinkQuery) -> int | None:
        if len(self._rows) == 1 and self._rows[0][1] == FILE and wanted.suffix == wanted.key:
            return self._rows[0][3]
        found = [self._exact.get(name) for name in wanted.exact]
        if wanted.suffix is not None and not (found[0] and found[0][0] == FILE):
            found.append(self._suffixes().get(wanted.suffix))
        allowed = [match for match in found if match and match[0] <= wanted.worst_rank]
        # Prefer a file anywhere to a nearby folder.
        return min(allowed, key=lambda match: match[0] != FILE)[1] if allowed else None

    def _suffixes(self) -> dict[str, tuple[int, int]]:
        if self._by_suffix is None:
            self._by_suffix = {}
            for name, rank, _, file in self._rows:
                parts = name.split("/")
                for first in range(len(parts)):
                    self._by_suffix.setdefault("/".join(parts[first:]), (rank, file))
        return self._by_suffix


class LinkResolver(ABC):
    """Applies the rules to a set of files, which the index has in SQL and `check` in memory."""

    def __init__(self, dialect: Dialect) -> None:
        self._dialect = dialect
        self._files_by_key: dict[str, FilesWithKey] = {}

    def resolve(
        self, source: int, path: str, style: Style, target: str, fragment: str, soft: bool
    ) -> tuple[str, int | None, str | None]:
        """Return the link's status, the id of the file that it points to, and its key."""
        reaches: int | None = source
        status, wanted = "ok", None
        if target:
            wanted = link_query(folder_of(path), target, style, self._dialect)
            reaches = self._files_with_key(wanted.key).find(wanted) if wanted else None
            if wanted and wanted.exact[0] and reaches is None and not soft:
                status = "broken_link"
        if reaches and fragment and not soft and (known := self._anchors_of(reaches)) is not None:
            status = "ok" if has_anchor(known, fragment, self._dialect) else "broken_anchor"
        return status, reaches, wanted.key if wanted else None

    def _files_with_key(self, key: str) -> FilesWithKey:
        if key not in self._files_by_key:
            self._files_by_key[key] = FilesWithKey(self._names_with_key(key), self._dialect)
        return self._files_by_key[key]

    @abstractmethod
    def _names_with_key(self, key: str) -> list[tuple[str, int, str, int]]:
        """Each name that has the key, with its rank, and the path and id of its file."""

    @abstractmethod
    def _anchors_of(self, file: int) -> set[str] | None:
        """None if the file's fragments cannot be checked."""


def _normal(path: str) -> str:
    if "/" in path or path.startswith("."):
        path = posixpath.normpath(path.lstrip("/") or ".")
    return "" if path == "." else path
