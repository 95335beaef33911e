"""`TaskRunner`, the library's entry point."""

import asyncio
import os
from collections.abc import AsyncIterator, Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from types import TracebackType
from typing import TYPE_CHECKING, Any, Literal, Self, TypeVar

from quietwork.calling.calls import needs_thread
from quietwork.calling.portal import Portal, enter_on_thread
from quietwork.calling.signature import Signature, check_callback
from quietwork.checks import check_count
from quietwork.clock import Clock, SystemClock
from quietwork.connecting.ipc_server import IpcServer
from quietwork.durations import Duration, parse_duration, parse_limit
from quietwork.engine.components import Components
from quietwork.engine.health_report import report_health
from quietwork.engine.idle import wait_until_idle
from quietwork.engine.lifecycle import Lifecycle
from quietwork.errors import AlreadyOpen, InvalidInput, NotRunning
from quietwork.events.consumer import Consumer, EventOptions, EventTask
from quietwork.health import Health, Kind, TaskStats
from quietwork.processes import importing
from quietwork.retry import Retry, check_retry
from quietwork.runs.api import Runs
from quietwork.runs.execution.battery import machine_is_on_battery
from quietwork.runs.execution.condition_probes import Probes, check_probes
from quietwork.runs.handles import Task
from quietwork.runs.model import STATES, UNFINISHED, Run, State
from quietwork.runs.registry import TaskDefinition
from quietwork.runs.retention import Retention
from quietwork.runs.task_options import TaskOptions, check_task_name, with_parameters_of
from quietwork.schedules.api import Schedules
from quietwork.stores import is_shared, store_at
from quietwork.stores.database.repair import Repair
from quietwork.task_controls import TaskControls

if TYPE_CHECKING:
    from quietwork.metrics import Metrics
    from quietwork.runs.execution.decorator_types import MakesTask

T = TypeVar("T")
IdleOutcome = Literal["idle", "no_store", "app_open", "handed_over"]
HookT = TypeVar("HookT", bound=Callable[[Run], object])


class TaskRunner(TaskControls):
    """Supervised background work: event tasks, schedules and durable runs.

    `store` is the path of a SQLite file, a `redis://` address, or None to keep everything in
    memory. The runner works inside `async with runner:` or `with runner.in_thread():`.
    """

    def __init__(
        self,
        store: str | os.PathLike[str] | None = None,
        *,
        concurrency: int | None = None,
        group_limit: int = 5,
        settings: Mapping[str, Any] | None = None,
        retention: Retention | None = None,
        conditions: Probes | None = None,
        on_battery: Callable[[], bool] | None = None,
        metrics: int | str | None = None,
        clock: Clock | None = None,
    ) -> None:
        clock, retention = clock or SystemClock(), retention or Retention()
        shared = is_shared(store)
        self._parts = Components(
            store_at(store, clock, retention),
            clock=clock,
            concurrency=None
            if concurrency is None
            else check_count(concurrency, "concurrency", least=0 if shared else 1),
            group_limit=check_count(group_limit, "group_limit"),
            settings=dict(settings or {}),
            retention=retention,
            on_battery=on_battery or machine_is_on_battery,
            report_health=report_health,
            shared=shared,
            probes=check_probes(conditions),
        )
        self._lifecycle = Lifecycle(self._parts)
        self.runs = Runs(self._parts.queue)
        self.schedules = Schedules(self._parts.queue, self._parts.scheduler)
        self.conditions = self._parts.executor.conditions
        self._ipc_server = IpcServer(
            self._parts.store.owner_lock, self.runs, self.schedules, TaskControls(self._parts)
        )
        self._metrics: Metrics | None = None
        self._serving_metrics = False
        self._set_metrics_address(metrics)

    def on_events(
        self,
        name: str,
        *,
        capacity: int = 256,
        debounce: Duration | None = None,
        max_wait: Duration | None = None,
        timeout: Duration | None = None,
        on_overflow: Callable[[], object] | None = None,
        on_shutdown: Literal["drop", "flush"] = "flush",
        retry: Retry | None = None,
    ) -> Callable[[Callable[[list[T]], object]], EventTask[T]]:
        """Register a function that takes batches of events."""
        check_task_name(name, "on_events")
        if on_shutdown not in ("drop", "flush"):
            raise InvalidInput(f'on_shutdown: expected "drop" or "flush", got {on_shutdown!r}')
        quiet = None if debounce is None else parse_duration(debounce, "debounce")
        options = EventOptions(
            capacity=check_count(capacity, "capacity"),
            debounce=quiet,
            max_wait=quiet and 5 * quiet if max_wait is None else parse_limit(max_wait, "max_wait"),
            timeout=parse_limit(timeout, "timeout"),
            on_overflow=on_overflow,
            flushes=on_shutdown == "flush",
            retry=check_retry(retry),
        )

        def register(function: Callable[[list[T]], object]) -> EventTask[T]:
            check_callback(function, f'the function of "{name}"', "the batch")
            parts = self._parts
            consumer = Consumer(
                name, function, options, clock=parts.clock, calls=parts.calls, monitor=parts.monitor
            )
            parts.add_task(consumer)
            return EventTask(name, consumer.channel)

        return register

    @with_parameters_of(TaskOptions)
    def task(self, options: TaskOptions) -> "MakesTask":
        """Register a task function. Each call of it is stored as a run."""

        def register(function: Callable[..., Any]) -> Task[Any, Any]:
            name, parts = options.name, self._parts
            signature, execute_in_worker = Signature(name, function), None
            if options.process:
                execute_in_worker = partial(
                    parts.pool.execute, importing.address_of(function, name)
                )
            if options.schedule is not None:
                signature.dump({})  # A schedule passes no arguments, so it must need none.
            kind: Kind = "on_demand" if options.schedule is None else "scheduled"
            parts.add_task(
                TaskDefinition(
                    name=name,
                    function=function,
                    threaded=not options.process and needs_thread(function),
                    execute_in_worker=execute_in_worker,
                    signature=signature,
                    stats=TaskStats(name, kind, parts.monitor),
                    options=options,
                )
            )
            queue = parts.queue
            return Task(name, function, signature, self.runs.submit, queue.outcome, queue.registry)

        return register

    def remove(self, name: str) -> None:
        """Unregister a task. What is running finishes; its queued runs and schedules are kept."""
        self._parts.remove_task(name)

    def on_completed(self, hook: HookT) -> HookT:
        """Call `hook(run)` for each run that completes."""
        return self._hook(hook, ["completed"])

    def on_failed(self, hook: HookT) -> HookT:
        """Call `hook(run)` for each run that fails or times out, after its last attempt."""
        return self._hook(hook, ["failed", "timed_out"])

    def on_settled(self, hook: HookT) -> HookT:
        """Call `hook(run)` for each run that finishes, in whatever state."""
        return self._hook(hook, [state for state in STATES if state not in UNFINISHED])

    def health(self) -> Health:
        """Every task's status. A plain call, from any thread, that does no I/O."""
        return self._parts.health()

    def watch_health(self) -> AsyncIterator[Health]:
        """Health now, and after each change, until shutdown."""
        return self._parts.monitor.subscribe()

    async def shutdown_and_wait(self) -> list[str]:
        """Cancel everything, return within 5 s, and name the tasks that had to be abandoned."""
        self._ipc_server.close()
        try:
            return await self._lifecycle.shutdown()
        finally:
            await self._stop_metrics()

    async def run_until_idle(self) -> IdleOutcome:
        """Open the store, execute what is due, and return when nothing more can start.

        It is for a launch by `Background`. It does nothing if the store does not exist, or if the
        app is open. If the app opens meanwhile, it stops, and the app continues its runs.
        """
        self._lifecycle.require_closed()
        parts, wanted = self._parts, asyncio.Event()
        if reason := await parts.store.reason_not_to_launch():
            return reason
        self._ipc_server.on_handover = wanted.set
        parts.set_background(True)
        try:
            try:
                await self.__aenter__()
            except AlreadyOpen:
                return "app_open"
            try:
                await wait_until_idle(parts, unless=wanted)
            finally:
                await self.shutdown_and_wait()
        finally:
            parts.set_background(False)
        return "handed_over" if wanted.is_set() else "idle"

    def repair(self) -> Repair | None:
        """Repair the runner's file if it is damaged. The runner must be closed. This blocks."""
        return self._parts.store.repair()

    @contextmanager
    def in_thread(self) -> Iterator[Portal]:
        """Run on a thread of its own for the length of the block."""
        with enter_on_thread(self) as (_, portal):
            yield portal

    async def __aenter__(self) -> Self:
        try:
            asyncio.get_running_loop()
        except RuntimeError:
            raise NotRunning("`async with` needs asyncio. Elsewhere, use `in_thread()`.") from None
        importing.check_not_importing()
        # A background launch must leave the port free for the app.
        if self._metrics and not (self._serving_metrics or self._parts.executor.in_background):
            await self._metrics.start()
            self._serving_metrics = True
        try:
            await self._lifecycle.start()
        except BaseException:
            await self._stop_metrics()
            raise
        try:
            await self._ipc_server.open()
        except BaseException:
            await self.shutdown_and_wait()
            raise
        return self

    async def __aexit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        await self.shutdown_and_wait()

    def _set_metrics_address(self, address: int | str | None) -> None:
        if address is not None:
            from quietwork.metrics import Metrics

            self._metrics = Metrics(self._parts, address)

    async def _stop_metrics(self) -> None:
        if self._metrics is not None and self._serving_metrics:
            self._serving_metrics = False
            await self._metrics.stop()

    def _hook(self, hook: HookT, states: list[State]) -> HookT:
        check_callback(hook, "a hook", "the run")
        self._parts.app_hooks.add(hook, states)
        return hook
