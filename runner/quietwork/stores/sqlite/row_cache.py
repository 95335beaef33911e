"""The writer thread's cache of the file. It cannot go stale, as nothing else writes to the file."""

import sqlite3
from collections import Counter
from collections.abc import Iterable

from quietwork.runs.model import INCOMPATIBLE, UNFINISHED
from quietwork.runs.rows import Row
from quietwork.stores.sqlite.schema import BLOCKED

_COUNT_BLOCKED = f"""SELECT task, state, paused, cause, count(*) FROM runs INDEXED BY blocked
    WHERE {BLOCKED} GROUP BY 1, 2, 3, 4"""

MAX_CACHED_ROWS = MAX_CACHED_ARGUMENTS_LENGTH = 1000


class RowCache:
    """Rows and counts that transactions would otherwise have to read."""

    def __init__(self) -> None:
        self.clear()

    def clear(self) -> None:
        """Forget everything, as is needed after a rollback."""
        self.cached_rows: dict[int, Row] = {}
        """Runs that are about to start or to end, by number."""
        self.depths: Counter[str] = Counter()
        """The number of queued runs of each task."""
        self.blocked: dict[tuple[str, str], int] = {}
        """As `Store.blocked_counts` returns it. It is replaced, and never changed in place."""
        self.last_number = 0
        self._loaded = False

    def load(self, db: sqlite3.Connection) -> None:
        if not self._loaded:
            depths = db.execute("SELECT task, count(*) FROM runs WHERE state = 'queued' GROUP BY 1")
            self.depths = Counter(dict(depths.fetchall()))
            self.last_number = db.execute("SELECT max(number) FROM runs").fetchone()[0] or 0
            self.count_blocked(db)
            self._loaded = True

    def count_blocked(self, db: sqlite3.Connection) -> None:
        counts = Counter[tuple[str, str]]()
        for task, state, paused, cause, count in db.execute(_COUNT_BLOCKED):
            if state in UNFINISHED:
                counts["waiting", task] += count * (state == "waiting")
                counts["paused", task] += count * bool(paused)
                counts[INCOMPATIBLE, task] += count * (cause == INCOMPATIBLE)
        self.blocked = dict(+counts)

    def update(self, rows: Iterable[Row]) -> None:
        cached_rows = self.cached_rows
        for row in rows:
            cached_rows.pop(row["number"], None)
            if row["state"] == "running" or (
                row["state"] == "queued"
                and row["due"] is row["settings"] is None
                and len(row["arguments"]) < MAX_CACHED_ARGUMENTS_LENGTH
                and len(cached_rows) < MAX_CACHED_ROWS
            ):
                cached_rows[row["number"]] = row
