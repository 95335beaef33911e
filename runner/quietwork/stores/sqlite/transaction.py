"""The SQLite implementation of the transaction that the rules in `runs.transitions` use."""

import json
import sqlite3
from collections import deque
from collections.abc import Collection, Iterable, Sequence
from typing import Any

from quietwork.durations import to_ms
from quietwork.reminders import hooks_reminder
from quietwork.runs.claims import MAX_LOG_ENTRIES, Record, StoredStep
from quietwork.runs.model import INCOMPATIBLE, PAUSED_ITSELF, Run, State
from quietwork.runs.rate_limits import Rate
from quietwork.runs.rows import BLANK, Row, run_of
from quietwork.runs.transitions import WOKEN, Counted, Relation
from quietwork.schedules.model import Schedule
from quietwork.schedules.rows import SCHEDULE, schedule_from, schedule_row
from quietwork.stores.sqlite.listing import ROW, rows_in
from quietwork.stores.sqlite.row_cache import RowCache
from quietwork.stores.sqlite.schema import NOT_FOLLOWING, REMINDER, UNFINISHED
from quietwork.stores.sqlite.write_buffer import LAST_ORDINAL, WriteBuffer

_COUNTS = {
    "unfinished_in_group": f"""SELECT count(*) FROM runs INDEXED BY by_group
        WHERE run_group = :of AND {UNFINISHED}""",
    "corrections_of_run": "SELECT corrected FROM runs WHERE id = :of",
    "schedules": "SELECT count(*) FROM schedules",
}
_EACH = "(SELECT value AS given FROM json_each(?))"
_DESCENDANTS = f"""{{only}} AND parent IN (
    WITH RECURSIVE family (member) AS (
        SELECT given FROM {_EACH}
        UNION SELECT id FROM family CROSS JOIN runs INDEXED BY by_parent ON parent = member
        WHERE {{only}} AND children
    ) SELECT member FROM family)"""
_UNHANDLED = "spawned AND handled IS NULL"
_TIED = {
    "follower": f"id IN {_EACH}",
    "offspring": _DESCENDANTS.format(only="spawned"),
    "paused_along": _DESCENDANTS.format(only=f"spawned AND paused IS NOT {PAUSED_ITSELF}"),
    "unhandled": _DESCENDANTS.format(only=_UNHANDLED),
    "failed": _DESCENDANTS.format(
        only=f"{_UNHANDLED} AND (state = 'failed' OR state = 'timed_out' OR cause = 'parent')"
    ),
}


class Transaction:
    """Reads through the row cache, buffers writes, and collects the changes to announce."""

    blank = BLANK | {"ordinal": None, "corrected": 0}

    latest: Run
    """The run as the last `insert` or `update` left it."""

    def __init__(
        self,
        db: sqlite3.Connection,
        now: int,
        *,
        keep: int,
        cache: RowCache,
        hooked: Collection[str],
    ) -> None:
        cache.load(db)
        self.db, self.now, self._cache = db, now, cache
        self.buffer, self._hooked = WriteBuffer(db, keep), hooked
        self.depth_changes: dict[str, int] = {}
        """By task, how many more runs are queued than before."""
        # Changed runs to announce after the commit, each with its previous state. A bulk update can
        # change 100,000, so those stay rows until they are announced.
        self.unannounced: deque[tuple[Run | Row, State | None]] = deque()
        """The store moves `runs` here between the commit and the sync."""
        self.runs: deque[tuple[Run | Row, State | None]] = deque()
        self.stepped: dict[str, Row] = {}
        """Running runs whose latest change is a step.

        These are announced only if they are watched.
        """
        self.schedules: list[tuple[str, Schedule | None]] = []
        self.corrections: list[tuple[str, str]] = []
        self._rows: dict[str, Row] = {}
        self._absent: set[str] = set()
        self._ordinals: dict[str, int] = {}
        self._may_change_blocked = False
        self.blocked: dict[tuple[str, str], int] | None = None
        """The new counts of blocked runs, if this transaction may have changed them."""

    def depth(self, task: str) -> int:
        return self._cache.depths.get(task, 0) + self.depth_changes.get(task, 0)

    def total_depth(self) -> int:
        return sum(self._cache.depths.values()) + sum(self.depth_changes.values())

    def has_waiting(self) -> bool:
        return any(kind == "waiting" for kind, _ in self._cache.blocked)

    def wake_timed_out(self) -> None:
        """Queue the `waiting` runs whose deadline has come."""
        if self.db.execute("SELECT 1 FROM runs WHERE due <= ? LIMIT 1", (self.now,)).fetchone():
            self._update_where(
                "runs INDEXED BY delayed", "due <= ?", [self.now], ["waiting"], WOKEN
            )

    def select(self, where: str, values: Sequence[Any] = ()) -> list[Row]:
        self.buffer.write()
        return self._read(where, values)

    def load_by_number(self, numbers: Sequence[int]) -> list[Row]:
        """Load runs from the cache or with one query, so that `get` needs no query for them."""
        new, cached_rows = self.buffer.runs, self._cache.cached_rows
        rows = {number: new.get(number) or cached_rows.get(number) for number in numbers}
        if missing := [number for number, row in rows.items() if row is None]:
            where = f"{_EACH} CROSS JOIN runs ON number = given"
            rows |= {row["number"]: row for row in self._read(where, (json.dumps(missing),))}
        return self._remember(rows.values())

    def check_ids_unused(self, ids: Sequence[str]) -> None:
        """Find with one query which ids are unused, so that `get` needs no query for them."""
        query = f"SELECT id FROM {_EACH} CROSS JOIN runs ON id = given"
        self._absent = {*ids} - {taken for (taken,) in self.db.execute(query, (json.dumps(ids),))}

    def get(self, run_id: str) -> Row | None:
        if run_id not in self._rows and run_id not in self._absent:
            self._read("runs WHERE id = ?", (run_id,))
        return self._rows.get(run_id)

    def unfinished_with_key(self, task: str, key: str) -> Row | None:
        where = f"""runs INDEXED BY one_live_run_per_key
            WHERE task = ? AND dedupe_key = ? AND {UNFINISHED} AND {NOT_FOLLOWING}"""
        return next(iter(self.select(where, (task, key))), None)

    def has(self, count: int, what: Counted, name: str = "") -> bool:
        if what == "queued":
            return self.depth(name) >= count
        self.buffer.write()
        return bool(self.db.execute(_COUNTS[what], {"of": name}).fetchone()[0] >= count)

    def insert(self, row: Row) -> Row:
        self._cache.last_number = row["number"] = self._cache.last_number + 1
        if (schedule := row["schedule"]) is not None:
            if schedule not in self._ordinals:
                self._ordinals[schedule] = self._query_int(f"{LAST_ORDINAL} ?", schedule)
            row["ordinal"] = self._ordinals[schedule] = self._ordinals[schedule] + 1
        self.buffer.runs[row["number"]] = self._rows[row["id"]] = row
        if row["paused"]:
            self._may_change_blocked = True
        self.latest = run_of(row)
        self._changed(self.latest, row, None)
        return row

    def update(self, row: Row, changes: Row, *, quietly: bool = False) -> Row:
        self._rows[row["id"]] = changed = row | changes
        self.buffer.update(changed, changes)
        if (
            row["paused"]
            or changed["paused"]
            or "waiting" in (row["state"], changed["state"])
            or INCOMPATIBLE in (row["cause"], changed["cause"])
        ):
            self._may_change_blocked = True
        if not quietly:
            self.latest = run_of(changed)
            self._changed(self.latest, changed, row["state"])
        return changed

    def count_step(self, row: Row, changes: Row, *, quietly: bool = False) -> None:
        # `ROW` derives the count, so there is nothing to write.
        if row["steps"] and len(changes) == 1 and "steps" in changes:
            self._rows[row["id"]] = changed = row | changes
        else:
            changed = self.update(row, changes, quietly=True)
        if not quietly and row["state"] == "running":
            self.stepped[row["id"]] = changed

    def update_all(
        self, states: Sequence[State], match: Row, changes: Row, *, delayed: bool = False
    ) -> list[Row]:
        where = " AND ".join([*(f"{column} = ?" for column in match), "1"])
        where += " AND due IS NOT NULL" * delayed
        source = "runs INDEXED BY delayed" if delayed else "runs"
        return self._update_where(source, where, [*match.values()], states, changes)

    def update_related(
        self, rows: list[Row], tie: Relation, states: Sequence[State], changes: Row
    ) -> None:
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
        if (excess := length + len(record.log) - MAX_LOG_ENTRIES) > 0:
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

    def add_step(self, row: Row, step: StoredStep, position: int) -> None:
        values = row["number"], position, *step[:4], self.now, *step[5:]
        if step.kind == "message":
            self.db.execute(f"INSERT INTO messages VALUES ({', '.join('?' * len(values))})", values)
        else:
            (self.buffer.events if step.is_event else self.buffer.steps).append(values)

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
        self.buffer.write()
        rows = self.db.execute(
            f"""SELECT {SCHEDULE}, given, ({LAST_ORDINAL} given),
                EXISTS (SELECT 1 FROM runs INDEXED BY by_schedule
                    WHERE schedule = given AND {UNFINISHED})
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
            self.buffer.schedules.append(schedule_row(schedule))

    def add_reminder(self, name: str) -> None:
        self.db.execute("INSERT OR IGNORE INTO switches VALUES (?, 1)", (REMINDER + name,))

    def finish(self) -> None:
        self.buffer.write()
        self._cache.update(self._rows.values())
        self._rows.clear()
        if self._may_change_blocked:
            self._cache.count_blocked(self.db)
            self.blocked = self._cache.blocked
        for task, change in self.depth_changes.items():
            self._cache.depths[task] += change

    def _changed(self, changed_run: Run | Row, row: Row, before: State | None) -> None:
        self.runs.append((changed_run, before))
        if row["state"] in self._hooked and row["state"] != before:
            self.add_reminder(hooks_reminder(row["id"]))
        if self.stepped:
            self.stepped.pop(row["id"], None)
        if change := (row["state"] == "queued") - (before == "queued"):
            self.depth_changes[row["task"]] = self.depth_changes.get(row["task"], 0) + change

    def _update_where(
        self, source: str, where: str, values: Sequence[Any], states: Sequence[State], changes: Row
    ) -> list[Row]:
        self.buffer.write()
        statement = f"""UPDATE {source} SET {", ".join(f"{column} = ?" for column in changes)}
            WHERE {where} AND state = ? RETURNING {ROW}"""
        changed = []
        for state in states:
            found = self.db.execute(statement, (*changes.values(), *values, state))
            for row in rows_in(found):
                changed.append(row)
                self._may_change_blocked = True
                self._rows[row["id"]] = row
                self._changed(row, row, state)
        return changed

    def _last_start(self, task: str) -> int:
        return self._query_int("SELECT coalesce(max(serial), 0) FROM starts WHERE task = ?", task)

    def _read(self, where: str, values: Sequence[Any]) -> list[Row]:
        return self._remember(rows_in(self.db.execute(f"SELECT {ROW} FROM {where}", values)))

    def _remember(self, rows: Iterable[Row | None]) -> list[Row]:
        """Cache the rows. A version that this transaction already has takes precedence."""
        return [self._rows.setdefault(row["id"], row) for row in rows if row]

    def _query_int(self, query: str, *values: str) -> int:
        return int(self.db.execute(query, values).fetchone()[0])
