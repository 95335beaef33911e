"""The `categories` table: each category's last outcome, and how many traversals it has begun."""

import sqlite3
from typing import NamedTuple

from quietwork_workspace.process.sqlite_tables import table


class CategoryState(NamedTuple):
    last_outcome: str | None = None
    done_mark: str | None = None
    """The hash of the category's inputs at its last completed traversal."""
    traversal: int = 0


def read_all(db: sqlite3.Connection) -> dict[str, CategoryState]:
    return {row.pop("name"): CategoryState(**row) for row in table(db, "categories").rows}


def read(db: sqlite3.Connection, category: str) -> CategoryState:
    return read_all(db).get(category, CategoryState())


def update(db: sqlite3.Connection, category: str, **columns: str | int | None) -> None:
    """Set the given columns, creating the category's row if it has none."""
    table(db, "categories").insert({"name": category}, ignore=True)
    for column, value in columns.items():
        db.execute(
            f"UPDATE categories SET {column} = ? WHERE name = ? AND {column} IS NOT ?",
            (value, category, value),
        )
