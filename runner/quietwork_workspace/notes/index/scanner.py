"""Lists the workspace's files with their sizes and times.

It reads none of them, except to tell whether a page is a conflict copy of another.
"""

import os
import re
import stat
import uuid
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from pathspec import GitIgnoreSpec

from quietwork import QuietworkError
from quietwork.extension import escape_surrogates
from quietwork_markdown.conflict_names import possible_originals
from quietwork_markdown.dialects import Dialect
from quietwork_markdown.names import fold
from quietwork_markdown.paths import (
    Kind,
    folder_of,
    icloud_stub_target,
    is_skipped,
    join_path,
    kind_of,
    name_of,
)
from quietwork_workspace.notes.index.conflict_copies import is_conflict_copy
from quietwork_workspace.notes.index.filesystem import is_link, is_placeholder, on_disk

READ_KINDS = ("page", "canvas")
# Listing every file at once would take memory that Python never returns to the system.
ENTRIES_PER_LISTING = 300
_LOGSEQ_BACKUPS = re.compile(r"logseq/(bak|version-files)(/|$)")


class RootUnreadable(QuietworkError):
    pass


class Entry(NamedTuple):
    kind: Kind
    stamp: str = ""
    """The size, mtime and ctime. A file whose stamp is unchanged is assumed to be unchanged."""
    problem: str | None = None


@dataclass
class Listing:
    entries: dict[str, Entry] = field(default_factory=dict)
    unlistable: list[str] = field(default_factory=list)
    """Folders that could not be listed. The index keeps the files that it has under them."""


class Ignored:
    """The `ignore` setting, as .gitignore patterns without regard to case."""

    def __init__(self, patterns: Sequence[str]) -> None:
        self._spec = GitIgnoreSpec.from_lines(map(fold, patterns)) if patterns else None

    def __contains__(self, path: str) -> bool:
        return self._spec is not None and self._spec.match_file(fold(path))


def outermost(paths: Iterable[str]) -> list[str]:
    """The paths that are not inside any of the others."""
    given = set(paths)
    return sorted(p for p in given if not any(folder in given for folder in folders_above(p)))


def folders_above(path: str) -> list[str]:
    """The path's parent folders, innermost first. The last is the root, which is the empty path."""
    folders = []
    while path:
        folders.append(path := folder_of(path))
    return folders


class Scanner:
    def __init__(self, root: Path, ignored: Ignored, dialect: Dialect) -> None:
        self._root, self._ignored, self._dialect = root, ignored, dialect

    def scan(self, scopes: Collection[str]) -> Iterator[Listing]:
        """Yield listings of everything at or under `scopes`, and of their parent folders.

        A folder that turns out to be unlistable appears twice, and the later entry is the right
        one.
        """
        listing = Listing()
        try:
            os.scandir(on_disk(self._root)).close()
        except OSError as error:
            raise RootUnreadable(f"{self._root} cannot be read: {error.strerror}") from None
        pending = [""] if "" in scopes else self._enter(scopes, listing)
        while pending:
            pending += self._list(pending.pop(), listing)
            if len(listing.entries) >= ENTRIES_PER_LISTING:
                yield listing
                listing = Listing()
        yield listing

    def _enter(self, scopes: Collection[str], listing: Listing) -> list[str]:
        # Reach each scope by listing its parents. That follows no symlink, and gives the disk's own
        # spelling of each name.
        wanted = set(map(fold, scopes))
        only = wanted.union(*map(folders_above, wanted), *map(_possible_originals, scopes))
        reached, on_the_way = list[str](), [""] if scopes else []
        while on_the_way:
            for folder in self._list(on_the_way.pop(), listing, only):
                (reached if fold(folder) in wanted else on_the_way).append(folder)
        # Windows has no ctime, so an edit can leave a stamp unchanged. Give each page that was
        # named explicitly a unique stamp, which forces it to be read.
        for path, entry in listing.entries.items():
            if entry.kind in READ_KINDS and entry.stamp:
                listing.entries[path] = entry._replace(stamp=f"{entry.stamp}:{uuid.uuid4().hex}")
        return reached

    def _list(self, folder: str, listing: Listing, only: set[str] | None = None) -> list[str]:
        try:
            with os.scandir(on_disk(self._root, folder)) as found:
                items = list(found)
        except (FileNotFoundError, NotADirectoryError):
            if not folder:
                raise RootUnreadable(f"{self._root} is gone") from None
            return []
        except OSError as error:
            listing.unlistable.append(folder)
            listing.entries[folder] = Entry(
                "folder", "closed", f"It cannot be listed: {error.strerror}."
            )
            return []
        folders, siblings = [], {item.name: item for item in items}
        for item in items:
            evicted = icloud_stub_target(item.name) if item.name[0] == "." else None
            name = evicted or item.name
            path = join_path(folder, name)
            if is_skipped(name):
                continue
            # Whether a page is a conflict copy depends on its original, so scan them together.
            if only is not None and only.isdisjoint([fold(path), *_possible_originals(path)]):
                continue
            if self._dialect == "logseq" and _LOGSEQ_BACKUPS.match(path):
                continue
            if evicted:
                listing.entries.setdefault(escape_surrogates(path), self._in_the_cloud(name, path))
            elif escape_surrogates(name) != name:
                problem = "Its name is not valid UTF-8. Rename it."
                listing.entries[escape_surrogates(path)] = Entry("attachment", "", problem)
            elif entry := self._entry(item, path):
                if entry.kind == "page" and is_conflict_copy(item, siblings):
                    entry = entry._replace(kind="conflict")
                listing.entries[path] = entry
                if entry.kind == "folder":
                    folders.append(path)
        return folders

    def _entry(self, item: os.DirEntry[str], path: str) -> Entry | None:
        try:
            if item.is_dir(follow_symlinks=False) and not _is_junction(item):
                return Entry("folder")
            if path in self._ignored:  # Links may still reach it, so its name is kept.
                return Entry("ignored")
            status = item.stat(follow_symlinks=False)
        except FileNotFoundError:
            return None
        except OSError as error:
            return Entry(kind_of(item.name), "", f"It cannot be read: {error.strerror}.")
        if not stat.S_ISREG(status.st_mode):  # A symlink is indexed, but never followed.
            return Entry("attachment")
        if is_placeholder(status):
            return self._in_the_cloud(item.name, path)
        stamp = f"{status.st_size}:{status.st_mtime_ns}:{status.st_ctime_ns}"
        return Entry(kind_of(item.name), stamp)

    def _in_the_cloud(self, name: str, path: str) -> Entry:
        """The entry for a cloud-only file. Only a page or a canvas becomes a placeholder."""
        if path in self._ignored:
            return Entry("ignored")
        return Entry("placeholder" if (kind := kind_of(name)) in READ_KINDS else kind)


def _possible_originals(path: str) -> list[str]:
    return [fold(join_path(folder_of(path), name)) for name in possible_originals(name_of(path))]


def _is_junction(item: os.DirEntry[str]) -> bool:
    return os.name == "nt" and is_link(item.stat(follow_symlinks=False))
