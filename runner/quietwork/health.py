"""What each task is doing now. It is kept in memory, so asking costs no I/O."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import datetime
from typing import Literal, TypeAlias

from quietwork.errors import NotFound, unknown_name
from quietwork.subscriptions import Feed, Subscription, post

Kind: TypeAlias = Literal["event", "scheduled", "on_demand", "category"]
Status: TypeAlias = Literal["idle", "running", "queued", "error"]


@dataclass(frozen=True, slots=True)
class Progress:
    done: int
    total: int | None = None
    message: str = ""


@dataclass(frozen=True, slots=True)
class HealthWarning:
    """Something wrong that is no task's failure: what follows from it, and what to do."""

    code: str
    message: str
    next_step: str


@dataclass(frozen=True, slots=True, kw_only=True)
class TaskHealth:
    name: str
    kind: Kind
    status: Status
    error: str | None
    error_count: int
    queue_depth: int
    dropped: int
    last_run: datetime | None
    next_run: datetime | None
    last_outcome: str | None
    progress: Progress | None
    waits_for: str | None = None
    """What its runs are waiting for, in words, unless that is only free concurrency."""
    paused: bool = False
    """This task is paused, whether or not the whole runner is."""
    waiting_runs: int = 0
    paused_runs: int = 0


@dataclass(frozen=True, slots=True, kw_only=True)
class Health:
    tasks: tuple[TaskHealth, ...]
    warnings: tuple[HealthWarning, ...]
    paused: bool
    conditions: dict[str, bool] = field(default_factory=dict, hash=False)
    """Every condition that has been set, or that a task needs."""

    @property
    def task_count(self) -> int:
        return len(self.tasks)

    @property
    def active_count(self) -> int:
        return sum(task.status == "running" for task in self.tasks)

    @property
    def error_count(self) -> int:
        return sum(task.error_count for task in self.tasks)

    @property
    def healthy(self) -> bool:
        return not self.warnings and not any(
            task.status == "error" or task.last_outcome == "failed" for task in self.tasks
        )

    def task(self, name: str) -> TaskHealth:
        for task in self.tasks:
            if task.name == name:
                return task
        raise NotFound(unknown_name("task", name, (task.name for task in self.tasks)))


class HealthMonitor:
    """Holds the warnings, and tells subscribers when health has changed."""

    def __init__(self, snapshot: Callable[[], Health]) -> None:
        self._snapshot = snapshot
        self._feed = Feed[Health](backlog=256)
        self._loop: asyncio.AbstractEventLoop | None = None
        self._due = False
        self._published: Health | None = None
        self.warnings: dict[str, HealthWarning] = {}

    def warn(self, code: str, message: str, next_step: str) -> None:
        self.warnings[code] = HealthWarning(code, message, next_step)
        self.changed()

    def clear(self, code: str) -> None:
        if self.warnings.pop(code, None):
            self.changed()

    def subscribe(self) -> Subscription[Health]:
        self._loop = asyncio.get_running_loop()
        self._publish()
        subscription = self._feed.subscribe()
        self._published = self._snapshot()
        subscription.put(self._published)
        return subscription

    def changed(self) -> None:
        """Callable from any thread. Changes within one turn of the loop make one snapshot."""
        if self._loop is not None and not self._due and self._feed.subscriptions:
            self._due = True
            post(self._loop, self._publish)

    def repeat(self) -> None:
        """Publish even unchanged health, as something that is sent along with it has changed."""
        self._published = None
        self.changed()

    def reopen(self) -> None:
        self._feed.reopen()
        self._due = False
        self.warnings.clear()

    def close(self) -> None:
        self._publish()
        self._feed.close()

    def _publish(self) -> None:
        self._due = False
        if (health := self._snapshot()) != self._published:
            self._published = health
            self._feed.publish(health)


class TaskStats:
    """One task's counters, from which its `TaskHealth` is built."""

    def __init__(self, name: str, kind: Kind, monitor: HealthMonitor) -> None:
        self.name, self.kind = name, kind
        self._monitor = monitor
        self.reset()

    def reset(self) -> None:
        self.running = 0
        self.error: str | None = None
        self.error_count = 0
        self.last_run: datetime | None = None
        self.last_outcome: str | None = None
        self.progress: Progress | None = None

    def started(self, now: datetime) -> None:
        self.running += 1
        self.last_run = now
        self._monitor.changed()

    def stopped(self) -> None:
        self.running -= 1
        if not self.running:
            self.progress = None
        self._monitor.changed()

    def succeeded(self) -> None:
        self.error = None

    def failed(self, error: str) -> None:
        self.error = error
        self.error_count += 1
        self._monitor.changed()

    def advanced(self, progress: Progress | None) -> None:
        self.progress = progress
        self._monitor.changed()

    def concluded(self, outcome: str | None) -> None:
        self.last_outcome = outcome
        self._monitor.changed()

    def read(self, *, depth: int, dropped: int = 0, next_run: datetime | None = None) -> TaskHealth:
        status: Status = (
            "running" if self.running else "error" if self.error else "queued" if depth else "idle"
        )
        return TaskHealth(
            name=self.name,
            kind=self.kind,
            status=status,
            error=self.error,
            error_count=self.error_count,
            queue_depth=depth,
            dropped=dropped,
            last_run=self.last_run,
            next_run=next_run,
            last_outcome=self.last_outcome,
            progress=self.progress,
        )
