"""The `model_use` table: model calls and tokens, counted for each day and for each traversal."""

import sqlite3
from typing import NamedTuple

from quietwork_workspace.process.sqlite_tables import table


class Usage(NamedTuple):
    calls: int = 0
    tokens: int = 0


def forget_run(db: sqlite3.Connection, thread_id: str) -> None:
    """Reset the per-run budget of the traversal on this thread."""
    table(db, "model_use").delete_where("scope = ?", [thread_id])


def total_usage(usages: list[Usage]) -> Usage:
    return Usage(sum(usage.calls for usage in usages), sum(usage.tokens for usage in usages))


def usage_in(db: sqlite3.Connection, scope: str) -> dict[str, Usage]:
    """Each category's usage in one scope, which is a day or a thread id."""
    rows = table(db, "model_use").rows_where("scope = ?", [scope])
    return {row["category"]: Usage(row["calls"], row["tokens"]) for row in rows}


def add_usage(db: sqlite3.Connection, scopes: tuple[str, str], category: str, usage: Usage) -> None:
    db.executemany(
        """INSERT INTO model_use VALUES (?, ?, ?, ?) ON CONFLICT
        DO UPDATE SET calls = calls + excluded.calls, tokens = tokens + excluded.tokens""",
        [(scope, category, *usage) for scope in scopes],
    )
