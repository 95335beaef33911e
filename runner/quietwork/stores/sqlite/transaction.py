"""What one write has changed."""

import sqlite3
from dataclasses import dataclass, field
from typing import Any

from quietwork.runs.model import Run, State
from quietwork.schedules.model import Schedule
from quietwork.stores.rows import run_from


@dataclass(slots=True)
class Transaction:
    """One job's connection and time, and what to announce once it has committed."""

    db: sqlite3.Connection
    now: int
    runs: list[tuple[Run, State | None]] = field(default_factory=list)
    """Each changed run, with the state that it had before."""
    schedules: list[tuple[str, Schedule | None]] = field(default_factory=list)

    def changed(self, row: tuple[Any, ...], before: State | None) -> Run:
        run = run_from(row)
        self.runs.append((run, before))
        return run
