"""Saves that may have changed a fact, and the pages that echo its old value.

This only notes that a value went and another came. The agent works out the rest, and looks pages up
by their words, so the cost follows the change and not the workspace.
"""

import json
import math
import sqlite3
import struct
from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import NamedTuple

from quietwork.extension import from_ms, to_ms
from quietwork_markdown.dialects import Layout
from quietwork_markdown.historical import is_historical_page
from quietwork_markdown.syntax import MAX_PARSE_LENGTH
from quietwork_markdown.values.change_filter import values_removed_and_added
from quietwork_workspace.notes.review import revalidation
from quietwork_workspace.notes.search import full_text

MAX_SESSIONS_PER_PAGE = 5
MAX_COUNTED = 300
MAX_CHUNKS = 40
# A sitting in which no new value has come is forgotten after this.
EXPIRES_AFTER = timedelta(days=1)


class EditSession(NamedTuple):
    source: str
    before: str
    began: datetime


def on_pages_changed(db: sqlite3.Connection, _: Layout, now: datetime) -> None:
    db.execute("DELETE FROM sittings WHERE NOT ripe AND began < ?", (to_ms(now - EXPIRES_AFTER),))
    saves = db.execute(
        """SELECT file, path, title, role, changes.before, text, sittings.id, sittings.before
        FROM changes CROSS JOIN files ON files.id = file CROSS JOIN texts USING (file)
        LEFT JOIN sittings ON source = file AND seen IS NULL
        WHERE changes.before IS NOT NULL AND NOT own AND length(text) <= ?
        AND role NOT IN ('template', 'retired', 'drawing')""",
        (MAX_PARSE_LENGTH,),
    ).fetchall()
    for file, path, title, role, before, text, session_id, first in saves:
        removed, added = values_removed_and_added(before if session_id is None else first, text)
        if session_id is not None:
            db.execute("UPDATE sittings SET ripe = ? WHERE id = ?", (removed and added, session_id))
        elif removed and not is_historical_page(path, title, role):
            db.execute(
                "INSERT INTO sittings (source, before, ripe, began) VALUES (?, ?, ?, ?)",
                (file, before, added, to_ms(now)),
            )
            db.execute(
                """DELETE FROM sittings WHERE id IN (
                    SELECT id FROM sittings WHERE source = ? ORDER BY id DESC LIMIT -1 OFFSET ?)""",
                (file, MAX_SESSIONS_PER_PAGE),
            )


def ready(db: sqlite3.Connection) -> list[tuple[int, str, str | None]]:
    """Each one's id, and the hashes of its source and of its echoes."""
    return db.execute(
        """SELECT sittings.id, hash, (SELECT group_concat(echo.hash) FROM echoes
            JOIN files AS echo ON echo.id = page WHERE sitting = sittings.id)
        FROM sittings JOIN files ON files.id = source WHERE ripe ORDER BY sittings.id"""
    ).fetchall()


def take(db: sqlite3.Connection, session_id: int) -> EditSession | None:
    """Read it for the agent. Later saves begin another."""
    row = db.execute(
        """UPDATE sittings SET seen = (SELECT hash FROM files WHERE files.id = source) WHERE id = ?
        RETURNING (SELECT path FROM files WHERE files.id = source), before, began""",
        (session_id,),
    ).fetchall()
    return EditSession(row[0][0], row[0][1], from_ms(row[0][2])) if row else None


def close(db: sqlite3.Connection, session_ids: Sequence[int]) -> None:
    given = "SELECT value FROM json_each(?)"
    db.execute(f"DELETE FROM sittings WHERE id IN ({given})", (json.dumps(list(session_ids)),))
    revalidation.delete_unqueued(db)


def look_up(
    db: sqlite3.Connection, phrases: Sequence[str], near: Sequence[str], limit: int
) -> list[int]:
    """The pages with any of the phrases. Those with the words of `near` come first."""
    wanted, helpful = _any_of(phrases), _any_of([*phrases, *near])
    query = "SELECT rowid FROM words WHERE words MATCH ? ORDER BY rank LIMIT ?"
    return [page for (page,) in db.execute(query, (f"({wanted}) AND ({helpful})", limit))]


def count_pages(db: sqlite3.Connection, phrase: str) -> int:
    query = "SELECT count(*) FROM (SELECT 1 FROM words WHERE words MATCH ? LIMIT ?)"
    return int(db.execute(query, (_any_of([phrase]), MAX_COUNTED)).fetchone()[0])


def queue_affected(
    db: sqlite3.Connection, session_id: int, pages: Sequence[int]
) -> dict[int, float]:
    """Return how close each is to the source in meaning. A derived page has its own entry."""
    row = db.execute("SELECT source FROM sittings WHERE id = ?", (session_id,)).fetchone()
    if row is None:
        return {}
    derived = "SELECT source FROM links WHERE reaches = ? AND field = 'derived_from'"
    others = {row[0], *(page for (page,) in db.execute(derived, row))}
    source_vector, pages = _page_vector(db, row[0]), [page for page in pages if page not in others]
    db.executemany("INSERT OR IGNORE INTO echoes VALUES (?, ?)", [(session_id, p) for p in pages])
    return {
        page: _cosine(source_vector, _page_vector(db, page)) if source_vector else 0
        for page in pages
    }


def _any_of(phrases: Sequence[str]) -> str:
    quoted = (full_text.spaced(phrase).replace('"', '""').replace("\0", " ") for phrase in phrases)
    return " OR ".join(f'"{phrase}"' for phrase in quoted)


def _page_vector(db: sqlite3.Connection, page: int) -> list[float]:
    """The sum of its chunks' vectors. numpy would stay in memory."""
    rows = db.execute("SELECT vector FROM vectors WHERE file = ? LIMIT ?", (page, MAX_CHUNKS))
    chunks = [struct.unpack(f"<{len(vector) // 2}e", vector) for (vector,) in rows]
    return list(map(sum, zip(*chunks, strict=False)))


def _cosine(a: list[float], b: list[float]) -> float:
    return sum(x * y for x, y in zip(a, b, strict=False)) / (math.hypot(*a) * math.hypot(*b) or 1)
