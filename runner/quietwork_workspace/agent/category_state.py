"""What is kept about each category's traversals, and its entries in the event log."""

import sqlite3
from datetime import datetime
from typing import NamedTuple

from quietwork_workspace.agent.categories import BUILT_IN_NAMES
from quietwork_workspace.notes.index import event_log
from quietwork_workspace.notes.index.event_log import AUTONOMOUS, Event
from quietwork_workspace.notes.review import candidates
from quietwork_workspace.notes.review.edits import EditConflict
from quietwork_workspace.notes.review.safety_checks import HarmfulEdit
from quietwork_workspace.notes.review.submission import is_checked, recheck


class CategoryState(NamedTuple):
    last_outcome: str | None = None
    done_mark: str | None = None
    traversal: int = 0


def read_all(db: sqlite3.Connection) -> dict[str, CategoryState]:
    rows = db.execute("SELECT name, last_outcome, done_mark, traversal FROM categories")
    return {name: CategoryState(*rest) for name, *rest in rows}


def read(db: sqlite3.Connection, category: str) -> CategoryState:
    return read_all(db).get(category, CategoryState())


def update(db: sqlite3.Connection, category: str, **columns: str | int | None) -> None:
    db.execute("INSERT OR IGNORE INTO categories (name) VALUES (?)", (category,))
    for column, value in columns.items():
        db.execute(
            f"UPDATE categories SET {column} = ? WHERE name = ? AND {column} IS NOT ?",
            (value, category, value),
        )


def log(db: sqlite3.Connection, now: datetime, category: str, kind: str, message: str) -> None:
    event = Event(at=now, kind=kind, event_source=AUTONOMOUS, source_ref=category, message=message)
    event_log.append(db, event)


def promote_best(db: sqlite3.Connection, now: datetime, category: str, limit: int) -> int:
    """Promote held candidates. One that would do harm by now is dropped."""

    def is_safe(candidate_id: int) -> bool:
        try:
            if not is_checked(db, candidate_id):
                recheck(db, candidate_id, BUILT_IN_NAMES)
        except HarmfulEdit as error:
            db.execute("DELETE FROM candidates WHERE id = ?", (candidate_id,))
            log(db, now, category, "refused", f"Not proposed: {error}")
            return False
        except EditConflict:
            return False  # Its page has changed, and the next traversal looks at it again.
        return True

    return candidates.promote(db, category, limit, is_safe)
