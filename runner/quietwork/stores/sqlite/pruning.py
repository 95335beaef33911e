"""Archiving and deleting old runs, a bounded number at a time."""

import json
import sqlite3

from quietwork.durations import MILLISECOND
from quietwork.runs.retention import Retention
from quietwork.stores.database import shrink
from quietwork.stores.sqlite.transaction import Transaction

MAX_PER_SWEEP = 500

_CHOSEN = "(SELECT value FROM json_each(?))"
_NOT_NEEDED_BY_PARENT = (
    "(spawned IS NULL OR NOT EXISTS (SELECT 1 FROM runs AS p WHERE p.id = runs.parent))"
)


def latest_end(db: sqlite3.Connection, before: int) -> int | None:
    query = "SELECT max(ended) FROM runs INDEXED BY by_age WHERE archived = ? AND ended <= ?"
    ends = (db.execute(query, (archived, before)).fetchone()[0] for archived in (0, 1))
    return max((end for end in ends if end is not None), default=None)


def sweep(tx: Transaction, retention: Retention, now: int) -> int | None:
    """Prune one batch. Return when the next run will be old enough, which may be now."""
    due: list[int | None] = []
    if retention.delete_after is not None:
        age = retention.delete_after // MILLISECOND
        for archived in (0, 1):
            numbers, next_due = _oldest(tx, now, archived, age, _NOT_NEEDED_BY_PARENT)
            if tx.db.execute(f"DELETE FROM runs WHERE number IN {_CHOSEN}", (numbers,)).rowcount:
                shrink(tx.db)
                due.append(now)  # Their children can now be deleted too.
            due.append(next_due)
    if retention.archive_after is not None:
        numbers, next_due = _oldest(tx, now, 0, retention.archive_after // MILLISECOND)
        tx.db.execute(f"UPDATE runs SET archived = 1 WHERE number IN {_CHOSEN}", (numbers,))
        due.append(next_due)
    return min((instant for instant in due if instant is not None), default=None)


def _oldest(
    tx: Transaction, now: int, archived: int, age: int, only: str = "1"
) -> tuple[str, int | None]:
    """Return the numbers of runs older than `age`, as JSON, and when the next will be that old."""
    rows = tx.db.execute(
        f"""SELECT number, ended + ? FROM runs INDEXED BY by_age
        WHERE archived = ? AND ended IS NOT NULL AND {only} ORDER BY ended LIMIT ?""",
        (age, archived, MAX_PER_SWEEP + 1),
    ).fetchall()
    old = [number for number, due in rows[:MAX_PER_SWEEP] if due <= now]
    return json.dumps(old), rows[len(old)][1] if len(rows) > len(old) else None
