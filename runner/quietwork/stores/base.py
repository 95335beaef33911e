"""The `Store` base class, and the `Listener` through which a store notifies its runner."""

from abc import abstractmethod
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Literal, Protocol

from quietwork.health import HealthMonitor
from quietwork.runs.model import Run
from quietwork.schedules.model import Schedule
from quietwork.schedules.store import ScheduleStore
from quietwork.stores.database.owner_lock import OwnerLock
from quietwork.stores.database.repair import Repair


@dataclass(frozen=True, slots=True, kw_only=True)
class Worker:
    """One of the runners that share a store, as of its last heartbeat."""

    id: str
    host: str
    pid: int
    version: str
    tasks: Sequence[str]
    running: int
    heartbeat_at: datetime
    alive: bool


class Listener(Protocol):
    """Is notified of each change after its commit, in order, on the runner's loop."""

    monitor: HealthMonitor
    client_only: bool
    """True for `connect`, which executes nothing and does not register as a worker."""

    def run_committed(self, run: Run) -> None:
        """This comes before `run_changed`, and before the result of any later claim.

        The change may not be durable yet, so the app must not hear of it.
        """

    def run_changed(self, run: Run, *, new: bool = False) -> None:
        """This runner has changed the run."""

    def run_changed_elsewhere(self, run: Run) -> None:
        """Another runner has changed the run."""

    def watched_run_ids(self) -> Collection[str]:
        """Return the ids of the runs that a caller in this process is waiting for."""

    def watches_all_runs(self) -> bool: ...

    def hooked_states(self) -> Collection[str]:
        """Return the states that have hooks. A run that reaches one gets a reminder atomically."""

    def task_names(self) -> list[str]: ...

    def claim_lost(self, run_id: str) -> None: ...

    def check_queue(self) -> None:
        """There may be a run to claim."""

    def run_corrected(self, run_id: str, text: str) -> None: ...
    def schedule_changed(self, schedule_id: str, schedule: Schedule | None) -> None: ...
    def pause_changed(self, paused: bool) -> None: ...
    def switches_changed(self, switches: Mapping[str, int]) -> None: ...


class Store(ScheduleStore):
    """Everything that a runner needs from storage. SQLite and Redis implement it."""

    owner_lock: OwnerLock | None = None
    """The lock of a store that only one process can have open."""

    pending_reminders: set[str]
    """The reminders that an earlier launch on this machine did not clear. `open` reads them."""

    @abstractmethod
    async def add_reminder(self, name: str) -> None: ...

    @abstractmethod
    async def clear_reminders(self, names: Collection[str]) -> None: ...

    @abstractmethod
    async def reason_not_to_launch(self) -> Literal["no_store", "app_open"] | None:
        """Why a background launch must not open the store. This changes nothing."""

    @abstractmethod
    async def open(self, listener: Listener) -> None:
        """Recover from a crash, and announce every schedule, the pause and the switches."""

    @abstractmethod
    async def close(self) -> None:
        """Requeue the runs that this runner has claimed, without using up an attempt, and close."""

    @abstractmethod
    def queue_depths(self) -> dict[str, int]:
        """Return the number of queued runs of each task. It does no I/O, and is thread-safe."""

    @abstractmethod
    async def set_paused(self, paused: bool) -> None: ...

    @abstractmethod
    async def count_delayed(self) -> int: ...

    @abstractmethod
    async def workers(self) -> list[Worker]:
        """Return every runner that uses the store, or nothing if the store cannot be shared."""

    @abstractmethod
    async def verify(self) -> list[str]:
        """Check the stored data, and return a message for each problem."""

    def repair(self) -> Repair | None:
        """Repair a damaged file. The store must be closed. Return None if nothing needed repair."""
        return None
