"""Which file a link reaches.

A file answers to a few names, and a link asks for one. Both carry a key, the name's last part. So
a file that comes or goes can affect only the links with one of its keys.
"""

import posixpath
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from quietwork_markdown.dialects import Dialect
from quietwork_markdown.links import Style, without_vault
from quietwork_markdown.names import fold, without_md
from quietwork_markdown.paths import Kind, folder_of, is_hidden, join_path, name_of

FILE, FOLDER_INDEX, FOLDER_README, FOLDER = range(4)

_FILE_OR_FOLDER = re.compile(r"\.(?!html$)[a-z]\w{0,5}$|/$", re.IGNORECASE)


class Name(NamedTuple):
    key: str
    name: str
    rank: int


class LinkQuery(NamedTuple):
    key: str
    exact: tuple[str, ...]
    """Names to try, in order."""
    suffix: str | None = None
    """Failing those, any name that ends like this."""
    worst_rank: int = FOLDER_README


def names_of(path: str, kind: Kind, dialect: Dialect, others: Sequence[str] = ()) -> set[Name]:
    name = fold(path) if kind == "folder" else without_md(fold(path))
    names = {Name(name_of(name), name, FOLDER if kind == "folder" else FILE)}
    index = {"index.md": FOLDER_INDEX, "readme.md": FOLDER_README}.get(name_of(fold(path)))
    if index and kind != "folder" and dialect in ("plain", "foam", "mkdocs"):
        names.add(Name(name_of(folder_of(name)), folder_of(name), index))
    # Logseq's page names are no paths, and are kept apart from them by their brackets.
    called = [f"[[{fold(other)}]]" for other in others]
    return names | {Name(key, key, min(place, 1)) for place, key in enumerate(called)}


def bare_key(target: str, dialect: Dialect) -> str | None:
    """The key of a wikilink that names no folder. If just one file has that key, it is meant."""
    wanted = link_query("", target, "wiki", dialect) if target else None
    return wanted.key if wanted and wanted.suffix == wanted.key else None


def link_query(folder: str, target: str, style: Style, dialect: Dialect) -> LinkQuery | None:
    """None for a link that leads out of the index's sight, and so cannot be called broken."""
    if dialect == "logseq" and style in ("wiki", "block"):
        return LinkQuery(name := f"[[{fold(target)}]]", (name,))
    name = fold(without_vault(target)).replace("\\", "/")
    name = without_md(name.rstrip("/") or name)
    if style != "wiki" and dialect != "obsidian" and name.endswith(".html"):
        name = name.removesuffix(".html")
    follows_paths = style != "wiki" and dialect != "obsidian"
    if style == "wiki" and name and name[0] != "." and "/" not in name:  # The commonest by far.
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
        or (follows_paths and _is_a_path(target, style, dialect))
    ):
        exact = (nearby,)
    elif follows_paths:
        exact, suffix = (nearby, from_root), from_root
    else:
        exact, suffix = (from_root,) if dialect == "foam" else (from_root, nearby), from_root
    if exact[0].partition("/")[0] == ".." or (follows_paths and is_hidden(name)):
        return None
    return LinkQuery(name_of(exact[0]), exact, suffix, FOLDER if follows_paths else FOLDER_README)


def _is_a_path(target: str, style: Style, dialect: Dialect) -> bool:
    """Whether it is followed from its page's folder and no other way, as GitHub and editors do.

    An address with no extension may be a wiki's or a built site's, which have other ways.
    """
    names_a_file = bool(_FILE_OR_FOLDER.search(target)) and style != "html"
    return dialect == "mkdocs" or (dialect in ("plain", "foam") and names_a_file)


class FilesWithKey:
    """The files that share one key."""

    def __init__(self, rows: Iterable[tuple[str, int, str, int]], dialect: Dialect) -> None:
        """Each row is a name, its rank, and its file's path and id."""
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
        # A file anywhere is likelier meant than a folder close by.
        return min(allowed, key=lambda match: match[0] != FILE)[1] if allowed else None

    def _suffixes(self) -> dict[str, tuple[int, int]]:
        if self._by_suffix is None:
            self._by_suffix = {}
            for name, rank, _, file in self._rows:
                parts = name.split("/")
                for first in range(len(parts)):
                    self._by_suffix.setdefault("/".join(parts[first:]), (rank, file))
        return self._by_suffix


def _normal(path: str) -> str:
    if "/" in path or path.startswith("."):
        path = posixpath.normpath(path.lstrip("/") or ".")
    return "" if path == "." else path
