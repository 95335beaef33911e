"""What the author has allowed. It is kept in the state folder, where no workspace file reaches."""

import hashlib
import sqlite3
from collections.abc import Iterable
from typing import Literal, NamedTuple

GRANTS = ("granted", "ask", "revoked")


class Need(NamedTuple):
    """Something that is asked for first."""

    kind: Literal["work", "model", "other"]
    """Without `work`, nothing runs. Without `model`, the run goes on with none."""
    text: str
    """The exact settings, in words. An answer holds only for as long as these are the same."""

    @property
    def key(self) -> str:
        return f"{self.kind} {hashlib.sha256(self.text.encode()).hexdigest()[:32]}"


def stored(db: sqlite3.Connection) -> dict[str, str]:
    return dict(db.execute("SELECT category, state FROM grants").fetchall())


def put(db: sqlite3.Connection, category: str, grant: str) -> None:
    """A grant forgets the denials before it. Anything less forgets every answer."""
    db.execute("INSERT OR REPLACE INTO grants VALUES (?, ?)", (category, grant))
    db.execute(
        "DELETE FROM answers WHERE category = ? AND (answer = 'deny' OR ? != 'granted')",
        (category, grant),
    )


def answers(db: sqlite3.Connection, category: str) -> dict[str, str]:
    rows = db.execute("SELECT need, answer FROM answers WHERE category = ?", (category,))
    return dict(rows.fetchall())


def remember(db: sqlite3.Connection, category: str, needs: Iterable[str], answer: str) -> None:
    for need in needs:
        db.execute("INSERT OR REPLACE INTO answers VALUES (?, ?, ?)", (category, need, answer))
        if answer == "always" and need.startswith("work "):
            db.execute("INSERT OR REPLACE INTO grants VALUES (?, 'granted')", (category,))
