"""Buffering a transaction's writes, so that similar ones share a statement."""

import json
import sqlite3
from collections.abc import Sequence
from functools import lru_cache
from operator import itemgetter
from typing import Any

from quietwork.errors import StorageError
from quietwork.runs.model import FOLLOWS
from quietwork.runs.rows import BLANK, LONG_ARGUMENTS, Row
from quietwork.schedules.rows import SCHEDULE
from quietwork.stores.database.bulk import MIN_BULK_ROWS, bulk_execute

LAST_ORDINAL = "SELECT coalesce(max(ordinal), 0) FROM runs WHERE schedule ="

# The columns that an insert sets, for a new run that may also have just started. The others get
# their defaults.
_NOT_INSERTED = "progress sections error failures result steps children forgiven follower awaiting"
_NOT_INSERTED += " events handled excused sent received expects background"
_INSERTED = [c for c in BLANK if BLANK[c] is None and c not in _NOT_INSERTED.split()]
_INSERTED += ["ordinal", "attempts", "claims"]
_INSERT = f"INSERT OR IGNORE INTO runs ({', '.join(_INSERTED)}) VALUES ..."
_INSERT_LONG_ARGUMENTS = "INSERT INTO long_arguments VALUES (?, ?)"
_inserted_values, _INSERTED_SET = itemgetter(*_INSERTED), frozenset(_INSERTED)


class WriteBuffer:
    """The inserts and updates that a transaction has not yet sent to SQLite."""

    def __init__(self, db: sqlite3.Connection, keep: int) -> None:
        self._db, self._runs_per_schedule = db, keep
        self.runs: dict[int, Row] = {}
        """New runs, by number."""
        self.steps: list[Sequence[Any]] = []
        self.events: list[Sequence[Any]] = []
        self.schedules: list[Sequence[Any]] = []
        self._columns: tuple[str, ...] = ()
        self._updates: dict[int, Sequence[Any]] = {}

    def update(self, changed: Row, changes: Row) -> None:
        """Buffer an update.

        A run that is created and started in one transaction is written once.
        """
        number, columns = changed["number"], tuple(changes)
        if number in self.runs:
            if _INSERTED_SET.issuperset(columns):
                self.runs[number] = changed
                return
            self.write()
        if "arguments" in changes:
            self._db.execute("DELETE FROM long_arguments WHERE run = ?", (number,))
            if len(changes["arguments"]) > LONG_ARGUMENTS:
                self._db.execute(_INSERT_LONG_ARGUMENTS, (number, changes["arguments"]))
                changes = changes | {"arguments": "null"}
        # One statement changes a row only once.
        if self._updates and (columns != self._columns or number in self._updates):
            self._write_updates()
        self._columns, self._updates[number] = columns, (*changes.values(), number)

    def write_all_except_ready(self) -> list[Row]:
        """Write everything except the new runs that could start now, and return those."""
        ready = [
            self.runs.pop(number)
            for number, row in list(self.runs.items())
            if row["state"] == "queued"
            and row["due"] is row["paused"] is None
            and row["cause"] != FOLLOWS
        ]
        self.write()
        self.runs = {row["number"]: row for row in ready}
        return ready

    def write(self) -> None:
        if self._updates:
            self._write_updates()
        if self.runs:
            self._write_runs()
        if self.steps:
            bulk_execute(self._db, "INSERT INTO steps VALUES ...", self.steps)
            self.steps.clear()
        if self.events:
            bulk_execute(self._db, "INSERT OR REPLACE INTO replay_events VALUES ...", self.events)
            self.events.clear()
        if self.schedules:
            statement = f"INSERT OR REPLACE INTO schedules ({SCHEDULE}) VALUES ..."
            bulk_execute(self._db, statement, self.schedules)
            self.schedules.clear()

    def _write_updates(self) -> None:
        values, self._updates = list(self._updates.values()), {}
        single, bulk = _update(self._columns)
        if len(values) < MIN_BULK_ROWS:
            self._db.executemany(single, values)
        else:
            bulk_execute(self._db, bulk, values)

    def _write_runs(self) -> None:
        rows, self.runs = list(self.runs.values()), {}
        if long := [(r["number"], r["arguments"]) for r in rows if _has_long_arguments(r)]:
            rows = [
                row | {"arguments": "null"} if _has_long_arguments(row) else row for row in rows
            ]
        if bulk_execute(self._db, _INSERT, list(map(_inserted_values, rows))) < len(rows):
            raise StorageError("a run's id is taken")  # A retry generates another id.
        if long:
            self._db.executemany(_INSERT_LONG_ARGUMENTS, long)
        if labels := [
            (row["number"], *label, row["state"])
            for row in rows
            if row["labels"]
            for label in json.loads(row["labels"]).items()
        ]:
            bulk_execute(
                self._db, "INSERT INTO labels (run, name, value, state) VALUES ...", labels
            )
        for schedule in {
            row["schedule"] for row in rows if (row["ordinal"] or 0) > self._runs_per_schedule
        }:
            self._db.execute(
                f"""DELETE FROM runs INDEXED BY by_ordinal WHERE schedule = :id
                AND ended IS NOT NULL AND ordinal <= ({LAST_ORDINAL} :id) - :keep""",
                {"id": schedule, "keep": self._runs_per_schedule},
            )


def _has_long_arguments(row: Row) -> bool:
    return len(row["arguments"]) > LONG_ARGUMENTS


@lru_cache
def _update(columns: tuple[str, ...]) -> tuple[str, str]:
    """Return the statements for one row and for many. `OR FAIL` avoids a statement journal."""
    single = ", ".join(f"{column} = ?" for column in columns)
    bulk = ", ".join(f"{column} = column{index}" for index, column in enumerate(columns, 1))
    return (
        f"UPDATE OR FAIL runs SET {single} WHERE number = ?",
        f"""UPDATE OR FAIL runs NOT INDEXED SET {bulk}
        FROM (VALUES ...) WHERE number = column{len(columns) + 1}""",
    )
