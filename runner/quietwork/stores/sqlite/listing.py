"""Finding runs. A page costs the same however many runs are stored."""

import json
import sqlite3
from datetime import datetime
from itertools import product

from quietwork.durations import from_ms
from quietwork.runs.model import STATES, Run
from quietwork.runs.store import RunFilter
from quietwork.stores.rows import RUN, run_from

_HAS_LABEL = "EXISTS (SELECT 1 FROM labels WHERE run = number AND name = ? AND value = ?)"


def get(db: sqlite3.Connection, run_id: str) -> Run | None:
    row = db.execute(f"SELECT {RUN} FROM runs WHERE id = ?", (run_id,)).fetchone()
    return None if row is None else run_from(row)


def find(db: sqlite3.Connection, wanted: RunFilter) -> list[Run]:
    """Each index is in order within one state and one `archived`, so read each and merge."""
    # The likeliest to be narrow comes first, and lends its index.
    columns = [
        (column, index, value)
        for column, index, value in (
            ("parent", "by_parent", wanted.parent),
            ("run_group", "by_group", wanted.group),
            ("schedule", "by_schedule", wanted.schedule),
            ("task", "by_task", wanted.task),
        )
        if value is not None
    ]
    where = [f"{column} = ?" for column, _, _ in columns] + [_HAS_LABEL] * len(wanted.labels)
    values: list[object] = [value for _, _, value in columns]
    values += [part for label in wanted.labels.items() for part in label]
    flags = (0, 1) if wanted.include_archived else (0,)
    index = columns[0][1] if columns else "by_state"
    if wanted.labels and index in ("by_state", "by_task"):
        source, order = "labels INDEXED BY by_label CROSS JOIN runs ON number = run", "run"
        where += ["name = ?", "value = ?", "labels.state = ?", "labels.archived = ?"]
        values += next(iter(wanted.labels.items()))
    else:
        source, order = f"runs INDEXED BY {index}", "number"
        where += ["state = ?", "archived = ?"]
    query = f"""SELECT number FROM {source} WHERE {" AND ".join(where)} AND {order} < ?
        ORDER BY {order} DESC LIMIT ?"""
    numbers = [
        number
        for key in product(wanted.states or STATES, flags)
        for (number,) in db.execute(query, (*values, *key, wanted.before or 2**62, wanted.limit))
    ]
    rows = db.execute(
        f"""SELECT {RUN} FROM runs WHERE number IN (SELECT value FROM json_each(?))
        ORDER BY number DESC""",
        (json.dumps(sorted(numbers, reverse=True)[: wanted.limit]),),
    )
    return [run_from(row) for row in rows]


def last_started(db: sqlite3.Connection, task: str) -> datetime | None:
    newest = """SELECT max(started) FROM (SELECT started FROM runs INDEXED BY by_task
        WHERE task = ? AND state = ? AND archived = ? ORDER BY number DESC LIMIT 20)"""
    found = [db.execute(newest, (task, *key)).fetchone()[0] for key in product(STATES, (0, 1))]
    return from_ms(max((started for started in found if started is not None), default=None))
