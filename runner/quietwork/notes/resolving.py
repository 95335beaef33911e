"""Resolving the links that were marked, a bounded number in each transaction."""

import sqlite3
from functools import cache
from operator import itemgetter

from quietwork.database import in_bulk
from quietwork.notes import findings
from quietwork.notes.anchors import has_anchor
from quietwork.notes.dialects import Dialect
from quietwork.notes.paths import folder_of
from quietwork.notes.resolution import Namesakes, wanted_from

MOST_PER_COMMIT = 20_000


def resolve_some(db: sqlite3.Connection, dialect: Dialect) -> int:
    """Return how many were resolved. Zero means that the index is whole."""

    @cache
    def namesakes(key: str) -> Namesakes:
        query = "SELECT name, rank, path, id FROM names JOIN files ON id = file WHERE key = ?"
        return Namesakes(db.execute(query, (key,)), dialect)

    @cache
    def anchors(file_id: int) -> set[str] | None:
        (text,) = db.execute("SELECT anchors FROM files WHERE id = ?", (file_id,)).fetchone()
        return None if text is None else set(text.split("\n"))

    rows = db.execute(
        """SELECT links.id, source, path, style, target, fragment, soft
        FROM links INDEXED BY unresolved_links JOIN files ON files.id = source
        WHERE status IS NULL LIMIT ?""",
        (MOST_PER_COMMIT,),
    ).fetchall()
    results, touched = [], set[int]()
    for link_id, source, path, style, target, fragment, soft in rows:
        reaches, status, wanted = source, "ok", None
        if target:
            wanted = wanted_from(folder_of(path), target, style, dialect)
            reaches = wanted and namesakes(wanted.key).find(wanted)
            if wanted and wanted.exact[0] and reaches is None and not soft:
                status = "broken_link"
        if reaches and fragment and not soft and (known := anchors(reaches)) is not None:
            status = "ok" if has_anchor(known, fragment, dialect) else "broken_anchor"
        results.append((link_id, status, reaches, wanted.key if wanted else None))
        touched.update((source, reaches or source))
    results.sort(key=itemgetter(0))
    update = "UPDATE links SET status = column2, reaches = column3, key = column4"
    in_bulk(db, f"{update} FROM (VALUES ...) WHERE id = column1", results)
    findings.drop_settled(db, touched)
    return len(rows)
