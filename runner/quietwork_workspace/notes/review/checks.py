"""The checks that a category has made, which keep its findings and candidates between traversals.

Each result has the key of the check that gave it, and the traversal that last gave it. It is
current while that check is stored, and has not been repeated since. So a graph that stores no
checks has to give all its results in each traversal.
"""

import json
import sqlite3
from collections.abc import Iterable


def is_current(table: str) -> str:
    """The SQL condition for a row of `findings` or `candidates`. It takes `:traversal`."""
    return f"""({table}.traversal >= :traversal OR EXISTS (
        SELECT 1 FROM checks WHERE checks.category = {table}.category
        AND checks.key = {table}.check_key AND checks.traversal <= {table}.traversal))"""


def listed(db: sqlite3.Connection, category: str, changed: dict[str, list[str]]) -> sqlite3.Cursor:
    """Each check's key, digest and outcome, and whether something that it read has changed."""
    marks = [f"{kind} {key}" for kind in ("page", "backlinks") for key in changed.get(kind, ())]
    return db.execute(
        """SELECT key, digest, outcome, id IN (
            SELECT check_id FROM check_reads WHERE mark IN (SELECT value FROM json_each(?)))
        FROM checks WHERE category = ?""",
        (json.dumps(marks), category),
    )


def state_of(db: sqlite3.Connection, category: str, key: str) -> str:
    """What the sidecar stored with the check, to repeat it."""
    query = """SELECT state FROM checks JOIN check_states ON check_id = id
        WHERE category = ? AND key = ?"""
    return str((db.execute(query, (category, key)).fetchone() or [""])[0])


def put(
    db: sqlite3.Connection,
    category: str,
    traversal: int,
    *,
    key: str,
    digest: str,
    outcome: str,
    state: str,
    reads: Iterable[str],
) -> None:
    """`reads` are the marks that make it due again, each as its kind, a space and its key."""
    delete(db, category, [key])
    row = category, key, digest, outcome, traversal
    check_id = db.execute("INSERT INTO checks VALUES (NULL, ?, ?, ?, ?, ?)", row).lastrowid
    db.execute("INSERT INTO check_states VALUES (?, ?)", (check_id, state))
    db.executemany("INSERT INTO check_reads VALUES (?, ?)", ((it, check_id) for it in {*reads}))


def delete(db: sqlite3.Connection, category: str, keys: Iterable[str]) -> None:
    statement = "DELETE FROM checks WHERE category = ? AND key = ?"
    db.executemany(statement, ((category, key) for key in keys))
