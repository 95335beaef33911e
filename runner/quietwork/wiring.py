"""The parts of a runner, wired together, and their life from start to shutdown."""

import asyncio
import logging
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import asynccontextmanager, suppress
from dataclasses import replace
from datetime import datetime
from functools import cached_property
from typing import TYPE_CHECKING, Any

import anyio

from quietwork.bodies.alarm import Alarm
from quietwork.bodies.calls import Calls
from quietwork.clock import Clock
from quietwork.errors import NotRunning, StorageError, describe_failure
from quietwork.events.consumer import Consumer
from quietwork.events.serving import Serving
from quietwork.health import Board, Health, HealthWarning, TaskHealth
from quietwork.runs.execution.conditions import those_set
from quietwork.runs.execution.executor import Executor
from quietwork.runs.execution.hooks import Hook, Hooks
from quietwork.runs.execution.power import Power
from quietwork.runs.model import Run
from quietwork.runs.persistence import Persistence
from quietwork.runs.queue import Queue
from quietwork.runs.retention import Retention, TrustedTime, keep_tidy
from quietwork.runs.tasks import Absent, Definition, Registry
from quietwork.schedules.cadences import Cadence
from quietwork.schedules.model import Schedule
from quietwork.schedules.scheduler import Scheduler
from quietwork.stalls import (
    held_for,
    of_conditions,
    of_strays,
    of_the_clock,
    of_the_loop,
    of_the_tasks,
)
from quietwork.stores.base import Store
from quietwork.stores.database.repairing import Repair

if TYPE_CHECKING:
    from quietwork.processes.pool import Pool

log = logging.getLogger(__name__)

# Real seconds into shutdown, which has 5, by which bodies and then the store must be done.
BODIES_DONE = 2.5
STORE_DONE = 3.5


class Wiring:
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
        shared: bool,
        visiting: bool = False,
    ) -> None:
        self.shared, self.visiting = shared, visiting
        self._store, self.clock, self._retention = store, clock, retention
        self.registry = Absent() if visiting else Registry()
        self.board = Board(self.health)
        self.calls = Calls(clock, self._interrupted)
        self.app_hooks = Hooks(self.calls, clock)
        self.hooks: list[Hook] = []
        """The runtime's own, which are not called again after a crash."""
        self._trusted_time = TrustedTime(clock, retention)
        self.observer: Callable[[Run, bool], None] | None = None
        self.paused = False
        self._persist = Persistence(clock, self.board)
        self._power = Power(on_battery, store, clock, self._persist)
        self.scheduler = Scheduler(
            store, self.registry, clock=clock, persist=self._persist, paused=self._is_paused
        )
        self.executor = Executor(
            store,
            self.registry,
            concurrency=concurrency,
            settings=settings,
            clock=clock,
            calls=self.calls,
            power=self._power,
            persist=self._persist,
            paused=self._is_paused,
            on_health=self.board.changed,
        )
        self.queue = Queue(store, self.executor, self.registry, clock, group_limit, self._persist)
        self._registered = Alarm(clock)
        self._removed: list[Consumer[Any]] = []
        self._started = self._was_cut_off = False
        self._stopping = asyncio.Event()
        self._life: asyncio.Task[list[str]] | None = None

    @property
    def store(self) -> Store:
        return self.queue.store

    @cached_property
    def pool(self) -> "Pool":
        from quietwork.processes.pool import Pool

        return Pool(self.clock)

    async def trusted_now(self) -> datetime:
        """The time to delete old records by."""
        return await self._trusted_time.now(self.store)

    def repair(self) -> Repair | None:
        return self._store.repair()

    def only_on_request(self) -> None:
        """Before the start: fire no schedule, and start only the runs that this launch asks for."""
        self.scheduler.firing = False
        self.executor.only = set()

    def add(
        self,
        task: Definition | Consumer[Any],
        cadence: Cadence | None = None,
        catch_up: bool = True,
    ) -> None:
        if self._stopping.is_set():
            raise NotRunning("the runner has shut down")
        self.registry.add(task)
        if isinstance(task, Definition):
            self.scheduler.declare(task, cadence, catch_up)
            self.executor.alarm.ring_from_any_thread()
            self.executor.overdue.alarm.ring_from_any_thread()
        else:
            self._registered.ring_from_any_thread()
        self.board.changed()

    def remove(self, name: str) -> None:
        task = self.registry.get(name)
        del self.registry.tasks[name]
        self.registry.removed.add(name)
        if isinstance(task, Consumer):
            task.seal()
            self._removed.append(task)  # It may not have been served yet.
            self._registered.ring_from_any_thread()
        self.board.changed()

    def health(self) -> Health:
        next_runs = {} if self.paused else self.scheduler.next_runs()
        depths = self._store.queue_depths()
        tasks = tuple(
            task.health()
            if isinstance(task, Consumer)
            else self._health_of(task, depths.get(task.name, 0), next_runs.get(task.name))
            for task in list(self.registry.tasks.values())
        )
        warnings = list(self.board.warnings.values())
        if self._life is not None and not self._stopping.is_set():
            warnings += of_the_loop(self.calls.pulse)
            warnings += of_the_tasks(self.registry, self.executor.places, depths)
            warnings += of_conditions(self.registry, self.executor, depths, self.clock.now())
            warnings += of_the_clock(self.scheduler.set_back())
            # Another worker may have the task, and a command does not load the host's.
            if self.scheduler.firing and not self.shared:
                wanted = {*next_runs, *(task for task, depth in depths.items() if depth)}
                warnings += of_strays(self.registry, wanted)
        elif self._was_cut_off:
            next_step = "Restart the app. Something has ended or cancelled the runner's loop."
            warnings.append(HealthWarning("runner_stopped", "No task runs any more.", next_step))
        needed = {name: False for task in self.registry.definitions() for name in task.needs}
        conditions = needed | those_set(self.executor.conditions)
        return Health(
            tasks=tasks, warnings=tuple(warnings), paused=self.paused, conditions=conditions
        )

    def run_changed_elsewhere(self, run: Run) -> None:
        self.executor.run_changed(run)
        self._power.run_changed(run)
        self.queue.run_changed(run)
        self.board.changed()

    def followed(self) -> set[str]:
        return set(self.queue.followers)

    def follows_all(self) -> bool:
        return bool(self.queue.feed.subscriptions)

    def hooked_states(self) -> frozenset[str]:
        return self.app_hooks.states

    def task_names(self) -> list[str]:
        return [task.name for task in self.registry.definitions()]

    def claim_lost(self, run_id: str) -> None:
        if attempt := self.executor.attempt_of(run_id):
            attempt.stop("lost")

    def look_again(self) -> None:
        self.executor.alarm.ring()
        self.board.changed()

    def run_changed(self, run: Run, *, new: bool = False) -> None:
        self.run_changed_elsewhere(run)
        if self.observer is not None:
            self.observer(run, new)
        for hook in self.hooks:
            hook.offer(run)
        self.app_hooks.offer(run)
        if run.cause == "crashed" and run.finished and (task := self.registry.tasks.get(run.task)):
            task.vitals.failed(run.error or "")

    def run_corrected(self, run_id: str, text: str) -> None:
        self.executor.run_corrected(run_id, text)

    def schedule_changed(self, schedule_id: str, schedule: Schedule | None) -> None:
        self.scheduler.schedule_changed(schedule_id, schedule)
        self.board.changed()

    def pause_changed(self, paused: bool) -> None:
        self.paused = paused
        self.executor.alarm.ring()
        self.scheduler.alarm.ring()
        self.board.changed()
        for consumer in self.registry.consumers():
            consumer.wake()

    async def start(self) -> None:
        if self._started and not (self._life and self._life.done()):
            raise NotRunning("the runner is open already: leave its block before entering it again")
        if self._stopping.is_set():
            self._reopen()
        self._started = True
        try:
            await self._store.open(self)
            await self.scheduler.store_declarations()
            for consumer in self.registry.consumers():
                await consumer.set_reminder(self._store)
        except BaseException:
            self._started = False
            with anyio.CancelScope(shield=True):
                await self._store.close()
            raise
        self.queue.shut_because = ""
        self.calls.open()
        # A task of its own holds the task group, so any task may shut the runner down, and the
        # host's exceptions pass through `async with` unwrapped.
        self._life = asyncio.create_task(self._live(), name="quietwork")

    @asynccontextmanager
    async def visit(self) -> AsyncIterator[None]:
        """Have the store open, and execute nothing."""
        try:
            await self._store.open(self)
            self.queue.shut_because = ""
            yield
        finally:
            self.queue.shut_because = "the connection is closed"
            with anyio.CancelScope(shield=True):
                await self._store.close()
            self.queue.close()

    async def shutdown(self) -> list[str]:
        self._stop()
        if self._life is None:
            return []
        with anyio.CancelScope(shield=True):
            await asyncio.shield(self._life)
        return self._life.result()

    def _health_of(self, task: Definition, depth: int, next_run: datetime | None) -> TaskHealth:
        health = task.vitals.read(depth=depth, next_run=next_run)
        held = depth and held_for(task, self.executor, self.clock.now())
        return replace(health, waits_for=held) if held else health

    def _reopen(self) -> None:
        self._stopping, self._life, self._was_cut_off = asyncio.Event(), None, False
        self.registry.removed.clear()
        for task in self.registry.tasks.values():
            task.vitals.reset()
        parts: list[Any] = [self.board, self.queue.feed, self.executor, self.scheduler]
        parts += [self.app_hooks, self._trusted_time]
        for part in parts + self.hooks + self.registry.consumers():
            part.reopen()

    def _interrupted(self) -> None:
        """Ctrl-C has landed in a body. Hand the runs back, and then pass it on to the app."""

        def pass_on(_: object) -> None:
            raise KeyboardInterrupt

        if self._life is not None and not self._stopping.is_set():
            self._stop()
            self._life.add_done_callback(pass_on)

    def _stop(self) -> None:
        self._stopping.set()
        # Runs first: a body that meets a closed channel must already count as interrupted.
        self.executor.stop()
        for consumer in self.registry.consumers():
            consumer.wind_up()

    def _is_paused(self) -> bool:
        return self.paused

    async def _live(self) -> list[str]:
        began = None
        try:
            async with anyio.create_task_group() as executing:
                executing.start_soon(self.executor.serve)
                async with anyio.create_task_group() as services:
                    services.start_soon(self.scheduler.serve)
                    services.start_soon(self._power.serve)
                    consumers = Serving(services, executing, self._is_paused, self._store)
                    services.start_soon(self._serve_consumers, consumers)
                    services.start_soon(
                        keep_tidy,
                        self._store,
                        self._retention,
                        self.clock,
                        self._trusted_time,
                        self._persist,
                    )
                    services.start_soon(
                        self.app_hooks.serve, self._store, self._store, self._persist
                    )
                    services.start_soon(
                        self.executor.overdue.serve, self._store, self._persist, self.board
                    )
                    await self._stopping.wait()
                    began = anyio.current_time()
                    self._follow(consumers)
                    services.cancel_scope.cancel()
                with anyio.move_on_after(BODIES_DONE):
                    await asyncio.gather(self.executor.drained(), consumers.flushed())
                consumers.close()
                executing.cancel_scope.cancel()
        except asyncio.CancelledError:
            self._was_cut_off = not self._stopping.is_set()
            raise
        except Exception as error:
            log.exception("the runner stopped")
            self.board.warn(
                "runner_stopped",
                f"No task runs any more: {describe_failure(error)}",
                "Restart the app, and report this as a fault in Quietwork.",
            )
        finally:
            abandoned = await self._wind_up(anyio.current_time() if began is None else began)
        return abandoned

    async def _serve_consumers(self, consumers: Serving) -> None:
        while True:
            self._follow(consumers)
            await self._registered.wait()

    def _follow(self, consumers: Serving) -> None:
        removed, self._removed = self._removed, []
        consumers.follow([*removed, *self.registry.consumers()])

    async def _wind_up(self, began: float) -> list[str]:
        self._stop()
        for consumer in self.registry.consumers():
            consumer.close()
        abandoned = await self.calls.wait(max(0.0, began + BODIES_DONE - anyio.current_time()))
        for name in abandoned:
            log.warning("abandoned at shutdown, as it did not stop", extra={"task": name})
        self.queue.shut_because = "the runner has shut down"
        for hook in self.hooks:
            hook.close()
        self.app_hooks.close()
        with anyio.CancelScope(deadline=began + STORE_DONE):
            dismissed = self.pool.dismiss_all() if "pool" in vars(self) else []
            try:
                with suppress(StorageError), anyio.move_on_after(0.5):
                    await self.app_hooks.clear(self._store)
                    for consumer in self.registry.consumers():
                        await consumer.clear_reminder(self._store)
            finally:
                await self._store.close()
            for worker in dismissed:
                await worker.gone.wait()
        self.queue.close()
        self.calls.pulse.stop()
        self.board.close()
        return abandoned
