"""Finds the targets of unresolved links, a limited number in each transaction."""

import json
import sqlite3
from collections.abc import Iterable, Mapping
from operator import itemgetter

from quietwork.extension import bulk_execute
from quietwork_markdown.dialects import Dialect
from quietwork_markdown.parsing import ParsedPage
from quietwork_workspace.notes.index.link_rules import (
    FILE,
    LinkResolver,
    bare_key,
    names_of,
)

MAX_LINKS_PER_COMMIT = 20_000

_UNRESOLVED = "links INDEXED BY unresolved_links"


class Resolver(LinkResolver):
    """Resolves links within one transaction, caching what it looks up.

    `planned` maps file ids to pages that replace the stored ones, to preview an edit.
    """

    def __init__(
        self,
        db: sqlite3.Connection,
        dialect: Dialect,
        planned: Mapping[int, tuple[str, ParsedPage]] = {},
    ) -> None:
        super().__init__(dialect)
        self._db, self._planned = db, planned
        self._anchors = {file: page.anchors for file, (_, page) in planned.items()}
        self._planned_names: dict[str, list[tuple[str, int, str, int]]] = {}
        for file, (path, page) in planned.items():
            for key, name, rank in names_of(path, "page", dialect, page.names):
                self._planned_names.setdefault(key, []).append((name, rank, path, file))

    def _names_with_key(self, key: str) -> list[tuple[str, int, str, int]]:
        query = "SELECT name, rank, path, id FROM names JOIN files ON id = file WHERE key = ?"
        rows = [row for row in self._db.execute(query, (key,)) if row[3] not in self._planned]
        return rows + self._planned_names.get(key, [])

    def _anchors_of(self, file: int) -> set[str] | None:
        if file not in self._anchors:
            (text,) = self._db.execute("SELECT anchors FROM files WHERE id = ?", (file,)).fetchone()
            self._anchors[file] = None if text is None else set(text.split("\n"))
        return self._anchors[file]


def touch(db: sqlite3.Connection, file_ids: Iterable[int]) -> None:
    """Have these files' findings updated once all links are resolved."""
    statement = """INSERT OR IGNORE INTO touched (file)
        SELECT value FROM json_each(?) WHERE value IN (SELECT id FROM files)"""
    db.execute(statement, (json.dumps(list(file_ids)),))


def resolve_some(db: sqlite3.Connection, dialect: Dialect) -> int:
    """Resolve a batch of links, and return how many. Zero means that none are left."""
    targets = db.execute(
        f"""SELECT target, json_group_array(source)
        FROM (SELECT target, source FROM {_UNRESOLVED} WHERE status IS NULL ORDER BY target LIMIT ?)
        GROUP BY target ORDER BY target""",
        (MAX_LINKS_PER_COMMIT,),
    ).fetchall()
    if not targets:
        return 0
    touched = set[int]()
    # The last target may have more links than the limit allows.
    resolved = _resolve_by_target(db, targets[:-1], dialect, touched)
    resolved += _resolve_singly(
        db, targets[-1][0], MAX_LINKS_PER_COMMIT - resolved, dialect, touched
    )
    touch(db, touched)
    return resolved


def _resolve_by_target(
    db: sqlite3.Connection, targets: list[tuple[str, str]], dialect: Dialect, touched: set[int]
) -> int:
    """Resolve in bulk the common case: a bare name that only one file has, from any page."""
    keys = [bare_key(target, dialect) for target, _ in targets]
    query = """SELECT key, file FROM names WHERE key IN (SELECT value FROM json_each(?))
        GROUP BY key HAVING count(*) = 1 AND rank = ?"""
    sole, rows = dict(db.execute(query, (json.dumps(keys), FILE))), []
    for (target, sources), key in zip(targets, keys, strict=True):
        if file := sole.get(key):
            rows.append((target, file, key))
            touched.update(json.loads(sources), (file,))
    update = f"""UPDATE {_UNRESOLVED} SET status = 'ok', reaches = column2, key = column3
        FROM (VALUES ...)
        WHERE target = column1 AND status IS NULL AND style = 'wiki' AND fragment = ''"""
    return bulk_execute(db, update, rows)


def _resolve_singly(
    db: sqlite3.Connection, last_target: str, limit: int, dialect: Dialect, touched: set[int]
) -> int:
    resolver = Resolver(db, dialect)
    rows = db.execute(
        f"""SELECT links.id, source, path, style, target, fragment, soft
        FROM {_UNRESOLVED} JOIN files ON files.id = source
        WHERE status IS NULL AND target <= ? LIMIT ?""",
        (last_target, limit),
    ).fetchall()
    results = []
    for link_id, source, *link in rows:
        status, reaches, key = resolver.resolve(source, *link)
        results.append((link_id, status, reaches, key))
        touched.update((source, reaches or source))
    results.sort(key=itemgetter(0))
    update = "UPDATE links SET status = column2, reaches = column3, key = column4"
    return bulk_execute(db, f"{update} FROM (VALUES ...) WHERE id = column1", results)
