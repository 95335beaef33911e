"""How the index differs from the disk. Of a file that is the same in both, only the id is kept."""

import json
import sqlite3
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

from quietwork_proto.names import fold, without_md
from quietwork_workspace.notes.index.scanning import READ_KINDS, Entry, Listing, outermost
from quietwork_workspace.notes.markdown.paths import name_of

_KNOWN = "kind, stamp, hash, outdated"


class Known(NamedTuple):
    kind: str
    stamp: str
    hash: str
    outdated: bool


Changed: TypeAlias = tuple[str, Entry, Known | None]


class Comparison:
    def __init__(self, scopes: Sequence[str]) -> None:
        self._scopes = scopes
        self._changed: dict[str, Changed] = {}
        self._seen: set[int] = set()
        self._closed: set[str] = set()

    def add(self, listing: Listing, db: sqlite3.Connection) -> None:
        self._closed.update(f"{folder}/" for folder in listing.closed)
        query = f"""SELECT files.id, {_KNOWN} FROM json_each(?) AS given
            LEFT JOIN files ON files.path = given.value ORDER BY given.key"""
        rows = db.execute(query, (json.dumps(list(listing.entries), ensure_ascii=False),))
        for (path, entry), (file_id, *stored) in zip(listing.entries.items(), rows, strict=True):
            known = None if file_id is None else Known(*stored)
            if known is not None:
                self._seen.add(file_id)
            if known is None or _has_changed(known, entry):
                self._changed[path] = path, entry, known
            else:
                self._changed.pop(path, None)

    def conclude(self, db: sqlite3.Connection) -> tuple[list[Changed], dict[str, Known]]:
        """What is new or has another stamp, and what is indexed and no longer there."""
        select = f"SELECT id, path, {_KNOWN} FROM files"
        under = f"{select} WHERE path = :path OR (path > :path || '/' AND path < :path || '0')"
        closed = tuple(self._closed)
        missing = {
            row[1]: Known(*row[2:])
            for scope in _with_other_spellings(self._scopes, db)
            for row in (db.execute(under, {"path": scope}) if scope else db.execute(select))
            if row[0] not in self._seen and not row[1].startswith(closed)
        }
        return [self._changed[path] for path in sorted(self._changed)], missing


def _has_changed(known: Known, entry: Entry) -> bool:
    if known.kind in READ_KINDS and entry.kind == "placeholder":
        return False  # It has only gone to the cloud, so what was read of it still holds.
    return bool(known.outdated) or known[:2] != entry[:2]


def _with_other_spellings(scopes: Sequence[str], db: sqlite3.Connection) -> list[str]:
    """Where the disk ignores case, a file can be deleted under a spelling that it never had."""
    query = "SELECT path FROM names JOIN files ON id = file WHERE key IN (?, ?) AND name IN (?, ?)"
    spellings = set(scopes)
    for scope in map(fold, filter(None, scopes)):
        names = scope, without_md(scope)
        rows = db.execute(query, (*map(name_of, names), *names))
        spellings.update(path for (path,) in rows if fold(path) == scope)
    return outermost(spellings)
