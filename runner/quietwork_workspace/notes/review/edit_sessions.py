"""Groups a page's saves into edit sessions, to notice when a stated value may have changed.

This module records only that one value was removed and another added. The agent works out what
changed, and `affected_pages` finds the pages that still have the old value.
"""

import json
import sqlite3
from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import NamedTuple

from quietwork.extension import from_ms, to_ms
from quietwork_markdown.dialects import Layout
from quietwork_markdown.historical import is_historical_page
from quietwork_markdown.syntax import MAX_PARSE_LENGTH
from quietwork_markdown.values.change_filter import values_removed_and_added
from quietwork_workspace.notes.review import revalidation

MAX_SESSIONS_PER_PAGE = 5
# A session in which no new value has been added is deleted after this long.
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
    """The sessions in which a value was replaced: id, source's hash, and affected pages' hashes."""
    return db.execute(
        """SELECT sittings.id, hash, (SELECT group_concat(echo.hash) FROM echoes
            JOIN files AS echo ON echo.id = page WHERE sitting = sittings.id)
        FROM sittings JOIN files ON files.id = source WHERE ripe ORDER BY sittings.id"""
    ).fetchall()


def take(db: sqlite3.Connection, session_id: int) -> EditSession | None:
    """Read a session for the agent. Later saves of its page begin a new session."""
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
