"""What the rules read and write, on SQLite. Like writes are gathered into one statement."""

import json
import sqlite3
from collections.abc import Sequence
from functools import lru_cache
from operator import itemgetter
from typing import Any

from quietwork.durations import to_ms
from quietwork.errors import StorageError
from quietwork.runs.claims import MOST_LOG_ENTRIES, Record, StoredStep
from quietwork.runs.model import Run, State
from quietwork.runs.rates import Rate
from quietwork.runs.rows import BLANK, Row, run_of
from quietwork.runs.rules import Counted, Tie
from quietwork.schedules.model import Schedule
from quietwork.schedules.rows import SCHEDULE, schedule_from, schedule_row
from quietwork.stores.database import in_bulk
from quietwork.stores.sqlite.listing import ROW, rows_in
from quietwork.stores.sqlite.schema import LIVE, NOT_FOLLOWING

MOST_AT_HAND = LONGEST_AT_HAND = 1000

# The rest start at their defaults.
_LATER = "started progress sections error failures result steps children forgiven follower awaiting"
_GIVEN = [*(c for c in BLANK if BLANK[c] is None and c not in _LATER.split()), "ordinal"]
_INSERT, _given = (
    f"INSERT OR IGNORE INTO runs ({', '.join(_GIVEN)}) VALUES ...",
    itemgetter(*_GIVEN),
)
_COUNTS = {
    "live_in_group": f"""SELECT count(*) FROM runs INDEXED BY by_group
        WHERE run_group = :of AND {LIVE}""",
    "corrections_of_run": "SELECT corrected FROM runs WHERE id = :of",
    "schedules": "SELECT count(*) FROM schedules",
}
_EACH = "(SELECT value AS given FROM json_each(?))"
_LAST_ORDINAL = "SELECT coalesce(max(ordinal), 0) FROM runs WHERE schedule ="
_QUEUED = "SELECT count(*) FROM runs INDEXED BY by_task WHERE task = ? AND state = 'queued'"
_TIED = {
    "follower": f"id IN {_EACH}",
    "offspring": f"""spawned AND parent IN (
        WITH RECURSIVE family (member) AS (
            SELECT given FROM {_EACH}
            UNION SELECT id FROM family CROSS JOIN runs INDEXED BY by_parent ON parent = member
            WHERE spawned AND children
        ) SELECT member FROM family)""",
}


class Transaction:
    blank = BLANK | {"ordinal": None, "corrected": 0}

    def __init__(
        self, db: sqlite3.Connection, now: int, *, queued: int, keep: int, at_hand: dict[int, Row]
    ) -> None:
        """`at_hand` has runs that are about to start or to end, as they are stored, by number."""
        self.db, self.now, self.queued, self._keep = db, now, queued, keep
        self._at_hand = at_hand
        # To announce once it has committed. Each run comes with the state that it had before.
        self.runs: list[tuple[Run, State | None]] = []
        self.schedules: list[tuple[str, Schedule | None]] = []
        self.corrections: list[tuple[str, str]] = []
        self._rows: dict[str, Row | None] = {}
        self._number = 0
        self._ordinals: dict[str, int] = {}
        self._crowded: set[str] = set()
        # Of a task's queued runs, counted only once the whole queue is past the limit.
        self._depths: dict[str, int] = {}
        # Not yet written: rows for one statement, and what may only follow them.
        self._statement, self._values = "", dict[int, Sequence[Any]]()
        self._labels: list[Sequence[Any]] = []
        self._steps: list[Sequence[Any]] = []
        self._put: list[Sequence[Any]] = []

    @property
    def latest(self) -> Run:
        return self.runs[-1][0]

    def select(self, where: str, values: Sequence[Any] = ()) -> list[Row]:
        self._flush()
        return self._remember(rows_in(self.db.execute(f"SELECT {ROW} FROM {where}", values)))

    def look_up(self, ids: Sequence[str]) -> None:
        """In one statement. `get` then answers from memory."""
        self._rows |= dict.fromkeys(ids)
        self.select(f"{_EACH} CROSS JOIN runs ON id = given", (json.dumps(ids),))

    def recall(self, numbers: Sequence[int]) -> list[Row]:
        """Likewise, but only those that are not at hand are read."""
        rows = {number: self._at_hand.get(number) for number in numbers}
        if missing := [number for number, row in rows.items() if row is None]:
            found = self.select(
                f"{_EACH} CROSS JOIN runs ON number = given", (json.dumps(missing),)
            )
            rows |= {row["number"]: row for row in found}
        return self._remember([row for row in rows.values() if row])

    def get(self, run_id: str) -> Row | None:
        if run_id not in self._rows:
            self.select("runs WHERE id = ?", (run_id,))
        return self._rows.get(run_id)

    def live_with_key(self, task: str, key: str) -> Row | None:
        where = f"runs INDEXED BY one_live_run_per_key WHERE task = ? AND dedupe_key = ? AND {LIVE}"
        return next(iter(self.select(f"{where} AND {NOT_FOLLOWING}", (task, key))), None)

    def has(self, count: int, what: Counted, name: str = "") -> bool:
        if what == "queued":
            return self.queued >= count and self._depth_of(name) >= count
        self._flush()
        return bool(self.db.execute(_COUNTS[what], {"of": name}).fetchone()[0] >= count)

    def insert(self, row: Row) -> Row:
        self._number = 1 + (self._number or self._one("SELECT coalesce(max(number), 0) FROM runs"))
        row["number"] = self._number
        if (schedule := row["schedule"]) is not None:
            if schedule not in self._ordinals:
                self._ordinals[schedule] = self._one(f"{_LAST_ORDINAL} ?", schedule)
            row["ordinal"] = self._ordinals[schedule] = self._ordinals[schedule] + 1
            if row["ordinal"] > self._keep:
                self._crowded.add(schedule)
        self._gather(_INSERT, _given(row))
        self._rows[row["id"]] = row
        self.runs.append((run := run_of(row), None))
        self.queued += run.state == "queued"
        if run.task in self._depths:
            self._depths[run.task] += run.state == "queued"
        if run.labels:
            self._labels += [(run.number, *label, run.state) for label in run.labels.items()]
        return row

    def update(self, row: Row, changes: Row, *, quietly: bool = False) -> Row:
        self._gather(_update(*changes), (row["number"], *changes.values()))
        self._rows[row["id"]] = changed = row | changes
        if not quietly:
            self.runs.append((run_of(changed), row["state"]))
        return changed

    def update_all(
        self, states: Sequence[State], match: Row, changes: Row, *, delayed: bool = False
    ) -> list[Row]:
        where = " AND ".join([*(f"{column} = ?" for column in match), "1"])
        where += " AND due IS NOT NULL" * delayed
        source = "runs INDEXED BY delayed" if delayed else "runs"
        return self._update_where(source, where, [*match.values()], states, changes)

    def update_tied(self, rows: list[Row], tie: Tie, states: Sequence[State], changes: Row) -> None:
        if tie == "follower":
            source, ids = "runs", [row["follower"] for row in rows if row["follower"]]
        else:
            source, ids = "runs INDEXED BY by_parent", [r["id"] for r in rows if r["children"]]
        if ids:
            self._update_where(source, _TIED[tie], [json.dumps(ids)], states, changes)

    def append(self, row: Row, record: Record) -> None:
        number, length = row["number"], row["log_length"]
        self.db.executemany(
            "INSERT INTO log_entries VALUES (?, ?, ?, ?)",
            [(number, length + i, to_ms(at), text) for i, (at, text) in enumerate(record.log)],
        )
        if (excess := length + len(record.log) - MOST_LOG_ENTRIES) > 0:
            self.db.execute(
                "DELETE FROM log_entries WHERE run = ? AND position < ?", (number, excess)
            )
        if sections := [(number, name, text) for name, text in record.sections.items()]:
            self.db.executemany("INSERT OR REPLACE INTO sections VALUES (?, ?, ?)", sections)

    def add_correction(self, row: Row, text: str) -> None:
        values = (row["number"], row["corrected"], text)
        self.db.execute("INSERT INTO corrections VALUES (?, ?, ?)", values)
        self.update(row, {"corrected": row["corrected"] + 1}, quietly=True)
        self.corrections.append((row["id"], text))

    def add_step(self, row: Row, step: StoredStep) -> None:
        self._steps.append((row["number"], row["steps"] or 0, *step[:4], self.now, step.digest))

    def note_start(self, task: str, rate: Rate) -> None:
        serial = self._last_start(task) + 1
        self.db.execute("INSERT INTO starts VALUES (?, ?, ?)", (task, serial, self.now))
        self.db.execute(
            "DELETE FROM starts WHERE task = ? AND serial <= ?", (task, serial - rate.starts)
        )

    def forget_start(self, task: str, at: int) -> None:
        self.db.execute(
            """DELETE FROM starts WHERE task = :task
            AND serial = (SELECT max(serial) FROM starts WHERE task = :task AND at = :at)""",
            {"task": task, "at": at},
        )

    def starts_in(self, task: str, window: range) -> list[int]:
        last = self._last_start(task)
        query = "SELECT at FROM starts WHERE task = ? AND serial > ? AND serial <= ?"
        rows = self.db.execute(query, (task, last - window.stop, last - window.start))
        return [at for (at,) in rows]

    def read_schedules(self, ids: Sequence[str]) -> list[tuple[Schedule | None, bool]]:
        self._flush()
        rows = self.db.execute(
            f"""SELECT {SCHEDULE}, given, ({_LAST_ORDINAL} given),
                EXISTS (SELECT 1 FROM runs INDEXED BY by_schedule WHERE schedule = given AND {LIVE})
            FROM {_EACH} LEFT JOIN schedules ON id = given""",
            (json.dumps(list(ids)),),
        ).fetchall()
        self._ordinals |= {row[-3]: row[-2] for row in rows}
        return [(None if row[0] is None else schedule_from(row), bool(row[-1])) for row in rows]

    def put_schedule(self, schedule_id: str, schedule: Schedule | None) -> None:
        self.schedules.append((schedule_id, schedule))
        if schedule is None:
            self.db.execute("DELETE FROM schedules WHERE id = ?", (schedule_id,))
        else:
            self._put.append(schedule_row(schedule))

    def finish(self) -> None:
        self._flush()
        for row in filter(None, self._rows.values()):
            self._at_hand.pop(row["number"], None)
            if row["state"] == "running" or (
                row["state"] == "queued"
                and row["due"] is row["settings"] is None
                and len(row["arguments"]) < LONGEST_AT_HAND
                and len(self._at_hand) < MOST_AT_HAND
            ):
                self._at_hand[row["number"]] = row

    def _flush(self) -> None:
        if self._values:
            values, self._values = list(self._values.values()), {}
            if in_bulk(self.db, self._statement, values) < len(values):
                raise StorageError("a run's id is taken")  # Trying again draws another.
        if self._labels:
            in_bulk(
                self.db, "INSERT INTO labels (run, name, value, state) VALUES ...", self._labels
            )
            self._labels.clear()
        if self._steps:
            in_bulk(self.db, "INSERT INTO steps VALUES ...", self._steps)
            self._steps.clear()
        if self._put:
            in_bulk(self.db, f"INSERT OR REPLACE INTO schedules ({SCHEDULE}) VALUES ...", self._put)
            self._put.clear()
        while self._crowded:
            self.db.execute(
                f"""DELETE FROM runs INDEXED BY by_ordinal WHERE schedule = :id
                AND ended IS NOT NULL AND ordinal <= ({_LAST_ORDINAL} :id) - :keep""",
                {"id": self._crowded.pop(), "keep": self._keep},
            )

    def _update_where(
        self, source: str, where: str, values: Sequence[Any], states: Sequence[State], changes: Row
    ) -> list[Row]:
        self._flush()
        statement = f"""UPDATE {source} SET {", ".join(f"{column} = ?" for column in changes)}
            WHERE {where} AND state = ? RETURNING {ROW}"""
        changed = []
        for state in states:
            found = self.db.execute(statement, (*changes.values(), *values, state))
            changed += (rows := self._remember(rows_in(found)))
            self.runs += [(run_of(row), state) for row in rows]
        return changed

    def _depth_of(self, task: str) -> int:
        if task not in self._depths:
            self._flush()
            self._depths[task] = self._one(_QUEUED, task)
        return self._depths[task]

    def _last_start(self, task: str) -> int:
        return self._one("SELECT coalesce(max(serial), 0) FROM starts WHERE task = ?", task)

    def _gather(self, statement: str, values: Sequence[Any]) -> None:
        # The values start with the run's number. One statement changes a row only once.
        if self._values and (statement != self._statement or values[0] in self._values):
            self._flush()
        self._statement = statement
        self._values[values[0]] = values

    def _remember(self, rows: list[Row]) -> list[Row]:
        self._rows |= {row["id"]: row for row in rows}
        return rows

    def _one(self, query: str, *values: str) -> int:
        return int(self.db.execute(query, values).fetchone()[0])


@lru_cache
def _update(*columns: str) -> str:
    changes = ", ".join(f"{column} = column{place}" for place, column in enumerate(columns, 2))
    return f"UPDATE runs NOT INDEXED SET {changes} FROM (VALUES ...) WHERE number = column1"
