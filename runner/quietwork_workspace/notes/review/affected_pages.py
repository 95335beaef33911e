"""Finds and queues the pages that repeat a value which changed in an edit session.

They are found by full-text search, so the cost depends on the change and not on the workspace.
"""

import math
import sqlite3
import struct
from collections.abc import Sequence

from quietwork_workspace.notes.search import full_text

MAX_COUNTED = 300
MAX_CHUNKS = 40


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
    """Queue pages for a session, and return each one's cosine similarity to the edited page.

    Pages derived from the edited page are left out, because they have their own queue entries.
    """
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
    """The sum of the page's chunk vectors. This avoids numpy, which would stay in memory."""
    rows = db.execute("SELECT vector FROM vectors WHERE file = ? LIMIT ?", (page, MAX_CHUNKS))
    chunks = [struct.unpack(f"<{len(vector) // 2}e", vector) for (vector,) in rows]
    return list(map(sum, zip(*chunks, strict=False)))


def _cosine(a: list[float], b: list[float]) -> float:
    return sum(x * y for x, y in zip(a, b, strict=False)) / (math.hypot(*a) * math.hypot(*b) or 1)
