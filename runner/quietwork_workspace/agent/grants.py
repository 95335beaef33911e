"""Stores what the user has allowed: each category's grant, and lasting answers to questions.

They are kept in the state folder, so no file in the workspace can change them.
"""

import hashlib
import os
import sqlite3
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Literal, NamedTuple

from quietwork import StorageError
from quietwork_workspace.agent import grants_file
from quietwork_workspace.agent.grants_file import GrantSnapshot

GRANTS = ("granted", "ask", "revoked")
"""Ordered from the most permissive to the least."""


class Permission(NamedTuple):
    """Something that a run must ask the user for before it starts."""

    kind: Literal["work", "model", "other"]
    """If `work` is denied, the run is skipped. If `model` is denied, it runs without a model."""
    text: str
    """The exact settings, in words. An answer applies only while this text stays the same."""

    @property
    def key(self) -> str:
        return f"{self.kind} {hashlib.sha256(self.text.encode()).hexdigest()[:32]}"


def read_all(db: sqlite3.Connection) -> dict[str, str]:
    return dict(db.execute("SELECT category, state FROM grants").fetchall())


def set_grant(db: sqlite3.Connection, category: str, grant: str) -> None:
    """Store a grant. "granted" deletes earlier denials, and any other deletes every answer."""
    db.execute("INSERT OR REPLACE INTO grants VALUES (?, ?)", (category, grant))
    db.execute(
        "DELETE FROM answers WHERE category = ? AND (answer = 'deny' OR ? != 'granted')",
        (category, grant),
    )
    _write_grants_file(db)


def answers(db: sqlite3.Connection, category: str) -> dict[str, str]:
    """The category's stored answers, by permission key."""
    rows = db.execute("SELECT need, answer FROM answers WHERE category = ?", (category,))
    return dict(rows.fetchall())


def save_answer(db: sqlite3.Connection, category: str, needs: Iterable[str], answer: str) -> None:
    for need in needs:
        db.execute("INSERT OR REPLACE INTO answers VALUES (?, ?, ?)", (category, need, answer))
        if answer == "always" and need.startswith("work "):
            db.execute("INSERT OR REPLACE INTO grants VALUES (?, 'granted')", (category,))
    _write_grants_file(db)


def reconcile(categories: Iterable[str], db: sqlite3.Connection) -> dict[str, str]:
    """Withdraw any permission that a repair or a new database restored. Return the grants."""
    current = _current(db)
    try:
        recorded = grants_file.read(_state_of(db))
        allowed = recorded or current
    except ValueError:
        recorded, allowed = None, GrantSnapshot(dict.fromkeys(categories, "ask"), set())
    for category, grant in allowed.grants.items():
        if grant in GRANTS[GRANTS.index(current.grants.get(category, "granted")) + 1 :]:
            db.execute("INSERT OR REPLACE INTO grants VALUES (?, ?)", (category, grant))
            db.execute("DELETE FROM questions WHERE category = ?", (category,))
    for category, need in current.approvals - allowed.approvals:
        db.execute("DELETE FROM answers WHERE category = ? AND need = ?", (category, need))
        db.execute("DELETE FROM questions WHERE category = ?", (category,))
    if _current(db) != recorded:
        with suppress(StorageError):  # A full disk must not keep the workspace from opening.
            _write_grants_file(db)
    return read_all(db)


def _current(db: sqlite3.Connection) -> GrantSnapshot:
    approvals = db.execute("SELECT category, need FROM answers WHERE answer = 'always'")
    return GrantSnapshot(read_all(db), set(approvals))


def _write_grants_file(db: sqlite3.Connection) -> None:
    state = _state_of(db)
    try:
        grants_file.write(state, _current(db))
    except OSError as error:
        path = state / grants_file.NAME
        raise StorageError(f"{path} cannot be written: {error.strerror}.") from None


def _state_of(db: sqlite3.Connection) -> Path:
    query = "SELECT CAST(file AS BLOB) FROM pragma_database_list WHERE name = 'main'"
    return Path(os.fsdecode(db.execute(query).fetchone()[0])).parent
