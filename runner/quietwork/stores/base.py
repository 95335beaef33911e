"""A store as the runner opens it, and what the runner hears from it."""

from abc import abstractmethod
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Protocol

from quietwork.health import HealthMonitor
from quietwork.runs.model import Run
from quietwork.schedules.model import Schedule
from quietwork.schedules.store import ScheduleStore
from quietwork.stores.database.owner_lock import OwnerLock
from quietwork.stores.database.repair import Repair


@dataclass(frozen=True, slots=True, kw_only=True)
class Worker:
    id: str
    host: str
    pid: int
    version: str
    tasks: Sequence[str]
    running: int
    heartbeat_at: datetime
    alive: bool


class Listener(Protocol):
    """Hears of each change after its commit, on the runner's loop, in order."""

    monitor: HealthMonitor
    client_only: bool
    """It executes nothing, and is no worker."""

    def run_changed(self, run: Run, *, new: bool = False) -> None:
        """By this runner."""

    def run_changed_elsewhere(self, run: Run) -> None: ...

    def watched_run_ids(self) -> Collection[str]:
        """The ids of the runs that a caller here is waiting on."""

    def watches_all_runs(self) -> bool: ...

    def hooked_states(self) -> Collection[str]:
        """A run that ends in one of these gets a reminder, in the same commit."""

    def task_names(self) -> list[str]: ...

    def claim_lost(self, run_id: str) -> None: ...

    def check_queue(self) -> None:
        """There may be something to claim."""

    def run_corrected(self, run_id: str, text: str) -> None: ...
    def schedule_changed(self, schedule_id: str, schedule: Schedule | None) -> None: ...
    def pause_changed(self, paused: bool) -> None: ...


class Store(ScheduleStore):
    owner_lock: OwnerLock | None = None
    """Of a store that one process has at a time."""

    pending_reminders: set[str]
    """The reminders that an earlier launch on this machine did not clear. `open` reads them."""

    @abstractmethod
    async def add_reminder(self, name: str) -> None: ...

    @abstractmethod
    async def clear_reminders(self, names: Collection[str]) -> None: ...

    @abstractmethod
    async def open(self, listener: Listener) -> None:
        """Recover from a crash, and announce every schedule and the pause."""

    @abstractmethod
    async def close(self) -> None:
        """Hand back what this runner still has claimed, at no cost to the runs."""

    @abstractmethod
    def queue_depths(self) -> dict[str, int]:
        """By task. From memory, on any thread."""

    @abstractmethod
    async def set_paused(self, paused: bool) -> None: ...

    @abstractmethod
    async def count_delayed(self) -> int: ...

    @abstractmethod
    async def workers(self) -> list[Worker]:
        """Every runner on the store, where there can be several."""

    @abstractmethod
    async def verify(self) -> list[str]:
        """Whatever is wrong with the stored data."""

    def repair(self) -> Repair | None:
        """While it is closed. Only a file can need it."""
        return None
