"""Compares a scan of the disk with the index, to find new, changed and missing files."""

import json
import sqlite3
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

from quietwork_markdown.names import fold, without_md
from quietwork_markdown.paths import name_of
from quietwork_workspace.notes.index.scanner import READ_KINDS, Entry, Listing, outermost

_KNOWN = "kind, stamp, hash, outdated"
_LOOK_UP = f"""SELECT json_group_array(files.id) FILTER (WHERE files.id NOT NULL),
        json_group_array(json_array(given.key, {_KNOWN}))
            FILTER (WHERE outdated OR kind || stamp IS NOT given.value)
    FROM json_each(?) AS given LEFT JOIN files ON files.path = given.key"""


class IndexedFile(NamedTuple):
    kind: str
    stamp: str
    hash: str
    outdated: bool


Changed: TypeAlias = tuple[str, Entry, IndexedFile | None]


class Comparison:
    """Compares one listing at a time. To save memory, it keeps only ids for unchanged files."""

    def __init__(self, scopes: Sequence[str]) -> None:
        self._scopes = scopes
        self._changed: dict[str, Changed] = {}
        self._seen: set[int] = set()
        self._unlistable: set[str] = set()

    def add(self, listing: Listing, db: sqlite3.Connection) -> None:
        for folder in listing.unlistable:
            self._unlistable.add(f"{folder}/")
            self._changed.pop(folder, None)
        marks = {path: entry.kind + entry.stamp for path, entry in listing.entries.items()}
        ids, others = db.execute(_LOOK_UP, (json.dumps(marks, ensure_ascii=False),)).fetchone()
        self._seen.update(json.loads(ids))
        for path, *stored in json.loads(others):
            entry, known = listing.entries[path], IndexedFile(*stored) if stored[0] else None
            # A file that was evicted to the cloud keeps its indexed content.
            if not (known and known.kind in READ_KINDS and entry.kind == "placeholder"):
                self._changed[path] = path, entry, known

    def differences(self, db: sqlite3.Connection) -> tuple[list[Changed], dict[str, IndexedFile]]:
        """Return the new or changed files, and the indexed files that no longer exist."""
        select = "SELECT id FROM files"
        under = f"{select} WHERE path = :path OR (path > :path || '/' AND path < :path || '0')"
        unseen = [
            file_id
            for scope in _with_other_spellings(self._scopes, db)
            for (file_id,) in (db.execute(under, {"path": scope}) if scope else db.execute(select))
            if file_id not in self._seen
        ]
        query = f"SELECT path, {_KNOWN} FROM files WHERE id IN (SELECT value FROM json_each(?))"
        rows, unlistable = db.execute(query, (json.dumps(unseen),)), tuple(self._unlistable)
        missing = {
            path: IndexedFile(*stored) for path, *stored in rows if not path.startswith(unlistable)
        }
        return [self._changed[path] for path in sorted(self._changed)], missing


def _with_other_spellings(scopes: Sequence[str], db: sqlite3.Connection) -> list[str]:
    """Add the scopes' indexed spellings: where case is ignored, a deletion may report another."""
    query = "SELECT path FROM names JOIN files ON id = file WHERE key IN (?, ?) AND name IN (?, ?)"
    spellings = set(scopes)
    for scope in map(fold, filter(None, scopes)):
        names = scope, without_md(scope)
        rows = db.execute(query, (*map(name_of, names), *names))
        spellings.update(path for (path,) in rows if fold(path) == scope)
    return outermost(spellings)
