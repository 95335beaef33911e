"""Queries that read runs, logs, steps and sections. A page's cost does not grow with the store."""

import json
import sqlite3
from collections.abc import Iterable, Sequence
from datetime import datetime
from itertools import product
from typing import Any

from quietwork.durations import from_ms
from quietwork.runs.claims import StepList, StoredStep
from quietwork.runs.model import STATES, LogEntry, Run, RunFilter
from quietwork.runs.rows import BLANK, Row, run_of

_COLUMNS = (*BLANK, "corrected")
_DERIVED = {
    "arguments": """CASE arguments WHEN 'null' THEN
        coalesce((SELECT text FROM long_arguments WHERE run = number), '{}') ELSE arguments END""",
    # The column only says whether there are any, so that a step need not rewrite its run's row.
    "steps": "CASE WHEN steps THEN (SELECT max(position) + 1 FROM steps WHERE run = number) END",
}
ROW = ", ".join(_DERIVED.get(column, column) for column in _COLUMNS)

_NUMBER = "(SELECT number FROM runs WHERE id = ?)"
_HAS_LABEL = "EXISTS (SELECT 1 FROM labels WHERE run = number AND name = ? AND value = ?)"


def rows_in(found: Iterable[Sequence[Any]]) -> list[Row]:
    return [dict(zip(_COLUMNS, values, strict=True)) for values in found]


def get(db: sqlite3.Connection, run_id: str) -> Run | None:
    rows = rows_in(db.execute(f"SELECT {ROW} FROM runs WHERE id = ?", (run_id,)))
    return run_of(rows[0]) if rows else None


def find(db: sqlite3.Connection, wanted: RunFilter) -> list[Run]:
    """List runs. An index is ordered only within one `state` and `archived`, so merge those."""
    # The filter most likely to be selective comes first, and its index is used.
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
        f"""SELECT {ROW} FROM runs WHERE number IN (SELECT value FROM json_each(?))
        ORDER BY number DESC""",
        (json.dumps(sorted(numbers, reverse=True)[: wanted.limit]),),
    )
    return list(map(run_of, rows_in(rows)))


def last_started(db: sqlite3.Connection, task: str) -> datetime | None:
    newest = """SELECT max(started) FROM (SELECT started FROM runs INDEXED BY by_task
        WHERE task = ? AND state = ? AND archived = ? ORDER BY number DESC LIMIT 20)"""
    found = [db.execute(newest, (task, *key)).fetchone()[0] for key in product(STATES, (0, 1))]
    return from_ms(max((started for started in found if started is not None), default=None))


def read_log(db: sqlite3.Connection, run_id: str, offset: int, limit: int) -> list[LogEntry]:
    rows = db.execute(
        f"""SELECT position, at, text FROM log_entries WHERE run = {_NUMBER} AND position >= ?
        ORDER BY position LIMIT ?""",
        (run_id, offset, limit),
    )
    return [LogEntry(position, from_ms(at), text) for position, at, text in rows]


def read_steps(
    db: sqlite3.Connection, run_id: str, offset: int, limit: int, which: StepList
) -> list[StoredStep]:
    table = "replay_events" if which == "events" else which
    rows = db.execute(
        f"""SELECT {", ".join(StoredStep._fields)} FROM {table}
        WHERE run = {_NUMBER} AND position >= ? ORDER BY position LIMIT ?""",
        (run_id, offset, limit),
    )
    return list(map(StoredStep._make, rows))


def read_section(db: sqlite3.Connection, run_id: str, name: str) -> str | None:
    row = db.execute(
        f"SELECT text FROM sections WHERE run = {_NUMBER} AND name = ?", (run_id, name)
    ).fetchone()
    return None if row is None else str(row[0])
