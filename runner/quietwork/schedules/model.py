"""The `Schedule` data class."""

from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

from quietwork.cadences import Cadence


@dataclass(frozen=True, kw_only=True)
class Schedule:
    """A snapshot of a stored schedule."""

    id: str
    task: str
    title: str
    cadence: Cadence
    arguments: dict[str, Any] = field(default_factory=dict)
    catch_up: bool = True
    max_runs: int | None = None
    declared: bool = False
    """Whether it comes from `schedule=` in a task's registration.

    Its id is then the task's name.
    """
    paused: bool = False
    created_at: datetime
    last_slot: datetime | None = None
    next_slot: datetime | None = None
    """None once the schedule has no more slots."""
    run_count: int = 0
    version: int = 1
    """The version of its task that its arguments are for."""
    registered: bool = True
    """False while its task is not registered. The schedule is kept, but creates no runs."""
