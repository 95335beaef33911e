"""What the writer's thread knows of the file, and so need not read. Nobody else writes to it."""

import sqlite3
from collections import Counter
from collections.abc import Iterable

from quietwork.runs.rows import Row

MOST_AT_HAND = LONGEST_AT_HAND = 1000


class Memory:
    def __init__(self) -> None:
        self.forget()

    def forget(self) -> None:
        """After a rollback."""
        self.at_hand: dict[int, Row] = {}
        """Runs that are about to start or to end, by number."""
        self.depths: Counter[str] = Counter()
        """Queued runs, by task."""
        self.last_number = 0
        self._loaded = False

    def load(self, db: sqlite3.Connection) -> None:
        if not self._loaded:
            depths = db.execute("SELECT task, count(*) FROM runs WHERE state = 'queued' GROUP BY 1")
            self.depths = Counter(dict(depths.fetchall()))
            self.last_number = db.execute("SELECT max(number) FROM runs").fetchone()[0] or 0
            self._loaded = True

    def written(self, rows: Iterable[Row]) -> None:
        at_hand = self.at_hand
        for row in rows:
            at_hand.pop(row["number"], None)
            if row["state"] == "running" or (
                row["state"] == "queued"
                and row["due"] is row["settings"] is None
                and len(row["arguments"]) < LONGEST_AT_HAND
                and len(at_hand) < MOST_AT_HAND
            ):
                at_hand[row["number"]] = row
