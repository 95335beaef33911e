"""A run's record: its log, sections, counts and corrections."""

import json
import sqlite3
from dataclasses import astuple

from quietwork.durations import from_ms, to_ms
from quietwork.runs.model import LogEntry, Run
from quietwork.runs.store import MOST_CORRECTIONS, MOST_LOG_ENTRIES, Record
from quietwork.stores.rows import RUN, run_from
from quietwork.stores.sqlite.transaction import Transaction
from quietwork.stores.wording import refusal

_NUMBER = "(SELECT number FROM runs WHERE id = ?)"


def append(tx: Transaction, run_id: str, record: Record, *, announce: bool) -> None:
    found = tx.db.execute(
        "SELECT number, log_length, sections FROM runs WHERE id = ?", (run_id,)
    ).fetchone()
    if found is None:
        return
    number, length, sections = found
    tx.db.executemany(
        "INSERT INTO log_entries VALUES (?, ?, ?, ?)",
        [(number, length + i, to_ms(at), text) for i, (at, text) in enumerate(record.log)],
    )
    if (length := length + len(record.log)) > MOST_LOG_ENTRIES:
        tx.db.execute(
            "DELETE FROM log_entries WHERE run = ? AND position < ?",
            (number, length - MOST_LOG_ENTRIES),
        )
    if record.sections:
        tx.db.executemany(
            "INSERT OR REPLACE INTO sections VALUES (?, ?, ?)",
            [(number, name, text) for name, text in record.sections.items()],
        )
        sections = json.dumps([*dict.fromkeys([*json.loads(sections or "[]"), *record.sections])])
    rows = tx.db.execute(
        f"""UPDATE runs SET log_length = ?, sections = ?, progress = coalesce(?, progress),
            messages = messages + ?, tool_calls = tool_calls + ?, tokens = tokens + ?
        WHERE number = ? RETURNING {RUN}""",
        (
            *(length, sections, record.progress and json.dumps(astuple(record.progress))),
            *(record.messages, record.tool_calls, record.tokens, number),
        ),
    ).fetchall()
    if announce and rows[0][4] == "running":
        tx.changed(rows[0], "running")


def correct(db: sqlite3.Connection, run_id: str, text: str) -> Run | None:
    row = db.execute(f"SELECT {RUN}, corrected FROM runs WHERE id = ?", (run_id,)).fetchone()
    if row is None:
        return None
    if not (run := run_from(row)).finished:
        if row[-1] >= MOST_CORRECTIONS:
            raise refusal("corrections")
        db.execute("INSERT INTO corrections VALUES (?, ?, ?)", (run.number, row[-1], text))
        db.execute("UPDATE runs SET corrected = corrected + 1 WHERE number = ?", (run.number,))
    return run


def read_log(db: sqlite3.Connection, run_id: str, offset: int, limit: int) -> list[LogEntry]:
    rows = db.execute(
        f"""SELECT position, at, text FROM log_entries WHERE run = {_NUMBER} AND position >= ?
        ORDER BY position LIMIT ?""",
        (run_id, offset, limit),
    )
    return [LogEntry(position, from_ms(at), text) for position, at, text in rows]


def read_section(db: sqlite3.Connection, run_id: str, name: str) -> str | None:
    row = db.execute(
        f"SELECT text FROM sections WHERE run = {_NUMBER} AND name = ?", (run_id, name)
    ).fetchone()
    return None if row is None else str(row[0])
