"""A key-value table for single values, such as the workspace's id and the index's revision."""

import sqlite3
from typing import Any

from quietwork_workspace.process.sqlite_tables import table


def get(db: sqlite3.Connection, name: str, default: Any = None) -> Any:
    row = db.execute("SELECT value FROM facts WHERE name = ?", (name,)).fetchone()
    return default if row is None else row[0]


def put(db: sqlite3.Connection, name: str, value: str | int) -> None:
    table(db, "facts").insert({"name": name, "value": value}, replace=True)


def bump(db: sqlite3.Connection, name: str) -> None:
    put(db, name, get(db, name, 0) + 1)
