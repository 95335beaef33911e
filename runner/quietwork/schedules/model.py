"""A schedule as callers are handed it."""

from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

from quietwork.cadences import Cadence


@dataclass(frozen=True, kw_only=True)
class Schedule:
    id: str
    task: str
    title: str
    cadence: Cadence
    arguments: dict[str, Any] = field(default_factory=dict)
    catch_up: bool = True
    max_runs: int | None = None
    declared: bool = False
    """It comes from `schedule=` in the task's registration, and has the task's name as its id."""
    paused: bool = False
    created_at: datetime
    last_slot: datetime | None = None
    next_slot: datetime | None = None
    """None once it has no more slots."""
    run_count: int = 0
    registered: bool = True
    """False while no task has its name. It is kept, and makes no runs."""
