"""`TaskRunner`, the library's front door."""

import asyncio
import os
from collections.abc import AsyncIterator, Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from types import TracebackType
from typing import TYPE_CHECKING, Any, Literal, Self, TypeVar

from quietwork.bodies.calls import needs_thread
from quietwork.bodies.portal import Portal, on_a_thread
from quietwork.bodies.signature import Signature, check_callback
from quietwork.checks import MOST_LISTED, check_count, check_name
from quietwork.clock import Clock, SystemClock
from quietwork.connecting.door import Door
from quietwork.durations import Duration, parse_duration, parse_limit
from quietwork.errors import InvalidInput, NotRunning
from quietwork.events.consumer import Consumer, EventOptions, EventTask
from quietwork.health import Health, Kind, Vitals
from quietwork.processes import naming
from quietwork.retry import Retry, check_retry
from quietwork.runs.api import Runs
from quietwork.runs.execution.conditions import check_needs
from quietwork.runs.execution.power import machine_is_on_battery
from quietwork.runs.handles import Task
from quietwork.runs.model import LIVE, STATES, Run, State
from quietwork.runs.rates import parse_rate
from quietwork.runs.retention import Retention
from quietwork.runs.tasks import Definition
from quietwork.schedules.api import Schedules
from quietwork.schedules.cadences import Cadence, check_cadence
from quietwork.stores import is_shared, store_at
from quietwork.stores.database.repairing import Repair
from quietwork.why import Explanation, explain
from quietwork.wiring import Wiring

if TYPE_CHECKING:
    from quietwork.metrics import Metrics
    from quietwork.runs.execution.decorating import MakesTask

T = TypeVar("T")
HookT = TypeVar("HookT", bound=Callable[[Run], object])


class _DefaultTimeout(str):
    """Unlike a timeout that is given, it starts afresh at each new step."""


DEFAULT_TIMEOUT = _DefaultTimeout("1h")


class TaskRunner:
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
        on_battery: Callable[[], bool] | None = None,
        metrics: int | str | None = None,
        clock: Clock | None = None,
    ) -> None:
        clock, retention = clock or SystemClock(), retention or Retention()
        shared = is_shared(store)
        self._wiring = Wiring(
            kept := store_at(store, clock, retention),
            clock=clock,
            concurrency=None
            if concurrency is None
            else check_count(concurrency, "concurrency", least=0 if shared else 1),
            group_limit=check_count(group_limit, "group_limit"),
            settings=dict(settings or {}),
            retention=retention,
            on_battery=on_battery or machine_is_on_battery,
            shared=shared,
        )
        self.runs = Runs(self._wiring.queue)
        self.schedules = Schedules(self._wiring.queue, self._wiring.scheduler)
        self.conditions = self._wiring.executor.conditions
        self._door = Door(kept.tenancy, self.runs, self.schedules)
        self._metrics: Metrics | None = None
        self._serving_metrics = False
        offer_metrics(self, metrics)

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
        _check_task_name(name, "on_events")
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

        def register(body: Callable[[list[T]], object]) -> EventTask[T]:
            check_callback(body, f'the body of "{name}"', "the batch")
            wiring = self._wiring
            consumer = Consumer(
                name, body, options, clock=wiring.clock, calls=wiring.calls, board=wiring.board
            )
            wiring.add(consumer)
            return EventTask(name, consumer.channel)

        return register

    def task(
        self,
        name: str,
        *,
        schedule: Cadence | None = None,
        catch_up: bool = True,
        retry: Retry | None = None,
        timeout: Duration | None = DEFAULT_TIMEOUT,
        idle_timeout: Duration | None = None,
        concurrency: int | None = None,
        lane: str | None = None,
        wait_on_battery: Duration | None = None,
        needs: Iterable[str] = (),
        rate_limit: str | None = None,
        process: bool = False,
    ) -> "MakesTask":
        """Register a function that is executed as stored runs."""
        _check_task_name(name, "task")
        if lane is not None and concurrency is None:
            concurrency = 1
        cadence = None if schedule is None else check_cadence(schedule, "schedule")
        options: dict[str, Any] = {
            "retry": check_retry(retry),
            "lifetime": parse_limit(timeout, "timeout"),
            "renews_lifetime": timeout is DEFAULT_TIMEOUT,
            "idle_limit": parse_limit(idle_timeout, "idle_timeout"),
            "battery_wait": parse_limit(wait_on_battery, "wait_on_battery"),
            "concurrency": None if concurrency is None else check_count(concurrency, "concurrency"),
            "lane": name if lane is None else check_name(lane, "lane"),
            "needs": check_needs(needs),
            "rate": None if rate_limit is None else parse_rate(rate_limit),
        }

        def register(body: Callable[..., Any]) -> Task[Any, Any]:
            signature, elsewhere = Signature(name, body), None
            if process:
                elsewhere = partial(self._wiring.pool.execute, naming.address_of(body, name))
            if schedule is not None:
                signature.dump({})
            kind: Kind = "on_demand" if schedule is None else "scheduled"
            self._wiring.add(
                Definition(
                    name=name,
                    body=body,
                    threaded=not process and needs_thread(body),
                    elsewhere=elsewhere,
                    signature=signature,
                    vitals=Vitals(name, kind, self._wiring.board),
                    **options,
                ),
                cadence,
                bool(catch_up),
            )
            queue = self._wiring.queue
            return Task(name, body, signature, self.runs.submit, queue.outcome, queue.registry)

        return register

    def remove(self, name: str) -> None:
        """Unregister a task. What is running finishes; its queued runs and schedules are kept."""
        self._wiring.remove(name)

    def on_completed(self, hook: HookT) -> HookT:
        """Call `hook(run)` for each run that completes."""
        return self._hook(hook, ["completed"])

    def on_failed(self, hook: HookT) -> HookT:
        """Call `hook(run)` for each run that fails or times out, after its last attempt."""
        return self._hook(hook, ["failed", "timed_out"])

    def on_settled(self, hook: HookT) -> HookT:
        """Call `hook(run)` for each run that finishes, in whatever state."""
        return self._hook(hook, [state for state in STATES if state not in LIVE])

    def health(self) -> Health:
        """Every task's status. A plain call, from any thread, that does no I/O."""
        return self._wiring.health()

    def watch_health(self) -> AsyncIterator[Health]:
        """Health now, and after each change, until shutdown."""
        return self._wiring.board.subscribe()

    async def why(self, task: str, *, limit: int = 10) -> Explanation:
        """What became of the task's recent slots, and when the next one is."""
        limit = check_count(limit, "limit", most=MOST_LISTED)
        return await explain(self._wiring, check_name(task, "task"), limit)

    async def pause(self) -> None:
        """Start no run and no batch until `resume`, even after a restart."""
        await self._wiring.store.set_paused(True)

    async def resume(self) -> None:
        await self._wiring.store.set_paused(False)

    async def shutdown_and_wait(self) -> list[str]:
        """Cancel everything, return within 5 s, and name the tasks that had to be abandoned."""
        self._door.close()
        try:
            return await self._wiring.shutdown()
        finally:
            await self._stop_metrics()

    def repair(self) -> Repair | None:
        """While the runner is closed, mend its file if that is damaged. It blocks."""
        return self._wiring.repair()

    @contextmanager
    def in_thread(self) -> Iterator[Portal]:
        """Run on a thread of its own for the length of the block."""
        with on_a_thread(self) as (_, portal):
            yield portal

    async def __aenter__(self) -> Self:
        try:
            asyncio.get_running_loop()
        except RuntimeError:
            raise NotRunning("`async with` needs asyncio. Elsewhere, use `in_thread()`.") from None
        naming.refuse_while_importing()
        if self._metrics is not None and not self._serving_metrics:
            await self._metrics.start()
            self._serving_metrics = True
        try:
            await self._wiring.start()
        except BaseException:
            await self._stop_metrics()
            raise
        try:
            await self._door.open()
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

    async def _stop_metrics(self) -> None:
        if self._metrics is not None and self._serving_metrics:
            self._serving_metrics = False
            await self._metrics.stop()

    def _hook(self, hook: HookT, states: list[State]) -> HookT:
        check_callback(hook, "a hook", "the run")
        self._wiring.app_hooks.add(hook, states)
        return hook


def _check_task_name(name: object, method: str) -> None:
    if callable(name):
        example = getattr(name, "__name__", "name")
        raise InvalidInput(f'name: a task needs one. Write @runner.{method}("{example}").')
    check_name(name, "name")


def offer_metrics(runner: TaskRunner, address: int | str | None) -> None:
    """Before the runner starts."""
    if address is not None:
        from quietwork.metrics import Metrics

        runner._metrics = Metrics(runner._wiring, address)


def has_shared_store(runner: TaskRunner) -> bool:
    return runner._wiring.shared


def wiring_of(runner: TaskRunner) -> Wiring:
    """The runner's parts, for Quietwork's own runtime. They are not public."""
    return runner._wiring
