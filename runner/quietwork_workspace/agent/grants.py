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
from quietwork_workspace.process.sqlite_tables import table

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
    return {row["category"]: row["state"] for row in table(db, "grants").rows}


def set_grant(db: sqlite3.Connection, category: str, grant: str) -> None:
    """Store a grant. "granted" deletes earlier denials, and any other deletes every answer."""
    _put_grant(db, category, grant)
    outdated = "category = ? AND (answer = 'deny' OR ? != 'granted')"
    table(db, "answers").delete_where(outdated, [category, grant])
    _write_grants_file(db)


def answers(db: sqlite3.Connection, category: str) -> dict[str, str]:
    """The category's stored answers, by permission key."""
    rows = table(db, "answers").rows_where("category = ?", [category])
    return {row["need"]: row["answer"] for row in rows}


def save_answer(db: sqlite3.Connection, category: str, needs: Iterable[str], answer: str) -> None:
    for need in needs:
        row = {"category": category, "need": need, "answer": answer}
        table(db, "answers").insert(row, replace=True)
        if answer == "always" and need.startswith("work "):
            _put_grant(db, category, "granted")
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
            _put_grant(db, category, grant)
            table(db, "questions").delete_where("category = ?", [category])
    for category, need in current.approvals - allowed.approvals:
        table(db, "answers").delete_where("category = ? AND need = ?", [category, need])
        table(db, "questions").delete_where("category = ?", [category])
    if _current(db) != recorded:
        with suppress(StorageError):  # A full disk must not keep the workspace from opening.
            _write_grants_file(db)
    return read_all(db)


def _put_grant(db: sqlite3.Connection, category: str, grant: str) -> None:
    table(db, "grants").insert({"category": category, "state": grant}, replace=True)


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
