"""Creates a runner's components and connects them to each other."""

from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Literal

from quietwork.calling.calls import ActiveCalls
from quietwork.calling.waker import Waker
from quietwork.clock import Clock
from quietwork.errors import NotRunning
from quietwork.events.consumer import Consumer
from quietwork.health import Health, HealthMonitor
from quietwork.runs.execution.battery import BatteryMonitor
from quietwork.runs.execution.condition_probes import ConditionProbes, Probes
from quietwork.runs.execution.executor import Executor
from quietwork.runs.execution.hooks import Hook, Hooks
from quietwork.runs.model import Run
from quietwork.runs.queue import Queue
from quietwork.runs.registry import Registry, TaskDefinition, UncheckedRegistry
from quietwork.runs.retention import Retention, TrustedTime
from quietwork.runs.storage_retry import StorageRetry
from quietwork.schedules.scheduler import Scheduler
from quietwork.stores.base import Store

if TYPE_CHECKING:
    from quietwork.processes.pool import WorkerPool


class Components:
    def __init__(
        self,
        store: Store,
        *,
        clock: Clock,
        concurrency: int | None,
        group_limit: int,
        settings: Mapping[str, Any],
        retention: Retention,
        on_battery: Callable[[], bool],
        report_health: Callable[["Components"], Health],
        shared: bool,
        client_only: bool = False,
        probes: Probes | None = None,
    ) -> None:
        """`shared` is for a store that several runners use. `client_only` is for `connect`."""
        self.store, self.clock, self.retention = store, clock, retention
        self.shared, self.client_only = shared, client_only
        self.phase: Literal["new", "running", "stopped", "interrupted"] = "new"
        """`interrupted` means that the event loop ended without a shutdown."""
        self.paused = False
        self.registry = UncheckedRegistry() if client_only else Registry()
        self.health = partial(report_health, self)
        self.monitor = HealthMonitor(self.health)
        self.calls = ActiveCalls(clock)
        self.app_hooks = Hooks(self.calls, clock)
        self.extension_hooks: list[Hook] = []
        """Unlike the app's hooks, these are not called again after a crash."""
        self.observer: Callable[[Run, bool], None] | None = None
        """Called for each change to a run, with whether the run is new. The metrics set it."""
        self.trusted_time = TrustedTime(clock, retention)
        self.retry_storage = retry_storage = StorageRetry(clock, self.monitor)
        self.battery = BatteryMonitor(on_battery, store, clock, retry_storage)
        self.scheduler = Scheduler(
            store, self.registry, clock=clock, retry_storage=retry_storage, paused=self.is_paused
        )
        self.executor = Executor(
            store,
            self.registry,
            concurrency=concurrency,
            settings=settings,
            clock=clock,
            calls=self.calls,
            battery=self.battery,
            retry_storage=retry_storage,
            paused=self.is_paused,
            on_health=self.monitor.changed,
        )
        self.probes = ConditionProbes(probes or {}, self.executor.conditions, self.registry, clock)
        self.queue = Queue(store, self.executor, self.registry, clock, group_limit, retry_storage)
        self.consumers_changed = Waker(clock)
        self.removed_consumers: list[Consumer[Any]] = []
        """Event tasks that were removed, and may still have events to deliver."""

    @cached_property
    def pool(self) -> "WorkerPool":
        from quietwork.processes.pool import WorkerPool

        return WorkerPool(self.clock)

    def is_paused(self) -> bool:
        return self.paused

    def is_task_paused(self, task: str) -> bool:
        return self.paused or task in self.registry.paused

    def set_background(self, is_background: bool) -> None:
        """A background launch gives its store up to the app."""
        self.executor.in_background = is_background
        self.scheduler.spreads_overdue = not is_background
        if self.store.owner_lock is not None:
            self.store.owner_lock.is_background = is_background

    def add_task(self, task: TaskDefinition | Consumer[Any]) -> None:
        if self.phase in ("stopped", "interrupted"):
            raise NotRunning("the runner has shut down")
        self.registry.add(task)
        if isinstance(task, TaskDefinition):
            self.scheduler.declare(task, task.options.schedule, task.options.catch_up)
            self.executor.waker.wake_threadsafe()
            self.executor.condition_monitor.waker.wake_threadsafe()
            self.probes.waker.wake_threadsafe()
        else:
            self.consumers_changed.wake_threadsafe()
        self.monitor.changed()

    def remove_task(self, name: str) -> None:
        task = self.registry.get(name)
        del self.registry.tasks[name]
        self.registry.removed.add(name)
        if isinstance(task, Consumer):
            task.seal()
            self.removed_consumers.append(task)
            self.consumers_changed.wake_threadsafe()
        self.monitor.changed()
