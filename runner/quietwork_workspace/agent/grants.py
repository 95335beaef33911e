"""What the author has allowed. It is kept in the state folder, where no workspace file reaches."""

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
"""From the one that allows most."""


class Permission(NamedTuple):
    """Something that is asked for first."""

    kind: Literal["work", "model", "other"]
    """Without `work`, nothing runs. Without `model`, the run goes on with none."""
    text: str
    """The exact settings, in words. An answer holds only for as long as these are the same."""

    @property
    def key(self) -> str:
        return f"{self.kind} {hashlib.sha256(self.text.encode()).hexdigest()[:32]}"


def read_all(db: sqlite3.Connection) -> dict[str, str]:
    return dict(db.execute("SELECT category, state FROM grants").fetchall())


def set_grant(db: sqlite3.Connection, category: str, grant: str) -> None:
    """A grant forgets the denials before it. Anything less forgets every answer."""
    db.execute("INSERT OR REPLACE INTO grants VALUES (?, ?)", (category, grant))
    db.execute(
        "DELETE FROM answers WHERE category = ? AND (answer = 'deny' OR ? != 'granted')",
        (category, grant),
    )
    _write_grants_file(db)


def answers(db: sqlite3.Connection, category: str) -> dict[str, str]:
    rows = db.execute("SELECT need, answer FROM answers WHERE category = ?", (category,))
    return dict(rows.fetchall())


def save_answer(db: sqlite3.Connection, category: str, needs: Iterable[str], answer: str) -> None:
    for need in needs:
        db.execute("INSERT OR REPLACE INTO answers VALUES (?, ?, ?)", (category, need, answer))
        if answer == "always" and need.startswith("work "):
            db.execute("INSERT OR REPLACE INTO grants VALUES (?, 'granted')", (category,))
    _write_grants_file(db)


def reconcile(categories: Iterable[str], db: sqlite3.Connection) -> dict[str, str]:
    """Withdraw again whatever a repair or a fresh database has brought back. Return the grants."""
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
