"""How the index differs from the disk. Of a file that is the same in both, only the id is kept."""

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
    def __init__(self, scopes: Sequence[str]) -> None:
        self._scopes = scopes
        self._changed: dict[str, Changed] = {}
        self._seen: set[int] = set()
        self._unlistable: set[str] = set()

    def add(self, listing: Listing, db: sqlite3.Connection) -> None:
        for folder in listing.closed:
            self._unlistable.add(f"{folder}/")
            self._changed.pop(folder, None)
        marks = {path: entry.kind + entry.stamp for path, entry in listing.entries.items()}
        ids, others = db.execute(_LOOK_UP, (json.dumps(marks, ensure_ascii=False),)).fetchone()
        self._seen.update(json.loads(ids))
        for path, *stored in json.loads(others):
            entry, known = listing.entries[path], IndexedFile(*stored) if stored[0] else None
            # One that has only gone to the cloud keeps what was read of it.
            if not (known and known.kind in READ_KINDS and entry.kind == "placeholder"):
                self._changed[path] = path, entry, known

    def differences(self, db: sqlite3.Connection) -> tuple[list[Changed], dict[str, IndexedFile]]:
        """What is new or has another stamp, and what is indexed and no longer there."""
        select = "SELECT id FROM files"
        under = f"{select} WHERE path = :path OR (path > :path || '/' AND path < :path || '0')"
        unseen = [
            file_id
            for scope in _with_other_spellings(self._scopes, db)
            for (file_id,) in (db.execute(under, {"path": scope}) if scope else db.execute(select))
            if file_id not in self._seen
        ]
        query = f"SELECT path, {_KNOWN} FROM files WHERE id IN (SELECT value FROM json_each(?))"
        rows, closed = db.execute(query, (json.dumps(unseen),)), tuple(self._unlistable)
        missing = {
            path: IndexedFile(*stored) for path, *stored in rows if not path.startswith(closed)
        }
        return [self._changed[path] for path in sorted(self._changed)], missing


def _with_other_spellings(scopes: Sequence[str], db: sqlite3.Connection) -> list[str]:
    """Where the disk ignores case, a file can be deleted under a spelling that it never had."""
    query = "SELECT path FROM names JOIN files ON id = file WHERE key IN (?, ?) AND name IN (?, ?)"
    spellings = set(scopes)
    for scope in map(fold, filter(None, scopes)):
        names = scope, without_md(scope)
        rows = db.execute(query, (*map(name_of, names), *names))
        spellings.update(path for (path,) in rows if fold(path) == scope)
    return outermost(spellings)
