"""The executor: it claims queued runs while it has capacity, and stores how each one ends."""

import asyncio
import logging
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from datetime import datetime
from functools import partial
from typing import Any

from quietwork.calling.calls import ActiveCalls, current_call
from quietwork.calling.waker import Waker
from quietwork.clock import Clock, JumpDetector
from quietwork.runs.admission import Capacity
from quietwork.runs.claims import Claim, Ending, requeued
from quietwork.runs.execution.attempt import Attempt
from quietwork.runs.execution.battery import ON_BATTERY, BatteryMonitor
from quietwork.runs.execution.concurrency import ConcurrencyLimiter, Turn
from quietwork.runs.execution.condition_monitor import ConditionMonitor
from quietwork.runs.execution.conditions import Conditions, unmet
from quietwork.runs.execution.recorder import Recorder
from quietwork.runs.model import INCOMPATIBLE, UNFINISHED, Run
from quietwork.runs.registry import Registry, TaskDefinition
from quietwork.runs.replay.writer import RunAccess
from quietwork.runs.storage_retry import StorageRetry
from quietwork.runs.store import RunStore

log = logging.getLogger(__name__)


class Executor:
    queue: RunAccess
    """What task functions spawn children and wait for them through. The `Queue` sets this."""

    def __init__(
        self,
        store: RunStore,
        registry: Registry,
        *,
        concurrency: int | None,
        settings: Mapping[str, Any],
        clock: Clock,
        calls: ActiveCalls,
        battery: BatteryMonitor,
        retry_storage: StorageRetry,
        paused: Callable[[], bool],
        on_health: Callable[[], None],
    ) -> None:
        self._on_health = on_health
        self._store, self._registry, self._clock, self._calls = store, registry, clock, calls
        self._concurrency, self._settings = concurrency, settings
        self._battery, self._retry_storage, self._paused = battery, retry_storage, paused
        self.waker = Waker(clock)
        self.conditions = Conditions(self._conditions_changed, clock)
        self.condition_monitor = ConditionMonitor(registry, self.conditions, clock)
        self.only: set[str] | None = None
        """If set, the ids of the only runs that may start."""
        self.in_background = False
        self.reopen()

    def reopen(self) -> None:
        self.limiter = ConcurrencyLimiter(self._concurrency, self._limiter_changed)
        self.spent: dict[str, datetime] = {}
        """When each task that has used up its rate limit may start again."""
        self._by_id: dict[str, Attempt] = {}
        # What happened to runs between the store's commit of a claim and its arrival here.
        # One that is not running is None: a bulk change can have 100,000, which would slow the
        # garbage collector.
        self._changed_during_claim: dict[str, Run | None] = {}
        self._corrected_during_claim: dict[str, list[str]] = {}
        self._claiming = self._stopping = self._has_pause_changed = False
        self._drained = asyncio.Event()
        self._storing = 0

    @property
    def is_idle(self) -> bool:
        """Whether nothing can start, and any attempt only waits for a correction or another run."""
        limiter = self.limiter
        if self._storing or limiter.active or not self.waker.is_sleeping:
            return False
        return not any(attempt.is_executing_step for attempt in limiter.attempts)

    def attempt_of(self, run_id: str) -> Attempt | None:
        return self._by_id.get(run_id)

    def waiting_for(self, run: Run, *, for_result: bool) -> AbstractContextManager[Turn]:
        """If the caller is a task function, it stops counting toward concurrency while it waits."""
        call = current_call.get()
        attempt = self._by_id.get(call.run_id or "") if call else None
        if attempt is None or attempt.call is not call:
            return nullcontext(_at_once)
        return self._waiting(attempt, run, for_result)

    def waiting_for_correction(self, attempt: Attempt) -> AbstractContextManager[Turn]:
        self._on_health()
        return self.limiter.waiting_for_correction(attempt)

    def may_run(self, task: TaskDefinition) -> bool:
        """If not, none of its runs starts, and a running one stops before its next step."""
        return self._may_start(task) and not self._paused()

    def is_task_paused(self, task: TaskDefinition) -> bool:
        return task.name in self._registry.paused

    def pauses_changed(self) -> None:
        """A pause or a condition has changed. Any thread may call this."""
        self._has_pause_changed = True
        self.waker.wake_threadsafe()

    def run_changed(self, run: Run) -> None:
        if self._claiming:
            self._changed_during_claim[run.id] = run if run.state == "running" else None
            if run.state != "running":  # Its next claim brings them along.
                self._corrected_during_claim.pop(run.id, None)
        if run.state == "running":
            if attempt := self._by_id.get(run.id):
                attempt.run_changed(run)
        elif run.state in ("queued", "waiting"):  # A `waiting` run may have a deadline.
            self.waker.wake()
        elif run.state == "cancelled":
            self.waker.wake()  # Other runs may have been waiting for it.
            if attempt := self._by_id.get(run.id):
                attempt.stop("cancel")

    def run_corrected(self, run_id: str, text: str) -> None:
        if attempt := self._by_id.get(run_id):
            attempt.correct(text)
        elif self._changed_during_claim.get(run_id):
            self._corrected_during_claim.setdefault(run_id, []).append(text)

    async def serve(self) -> None:
        jumps = JumpDetector(self._clock)
        await self._retry_storage(self._store.shorten_delays)
        # asyncio's own group: its children cost less than anyio's, and a callback may start one.
        async with asyncio.TaskGroup() as group:
            while not self._stopping:
                if jumps.jumped():
                    await self._retry_storage(self._store.shorten_delays)
                if self._has_pause_changed:
                    self._has_pause_changed = False
                    for attempt in list(self.limiter.attempts):
                        attempt.reconsider()
                limiter, due = self.limiter, None
                limiter.resume_waiters()
                if self._store.may_have_queued():
                    tasks = [task for task in self._registry.definitions() if self._may_start(task)]
                    if capacity := limiter.capacity_for_awaited(tasks, yielding=self.only is None):
                        due = await self._claim(capacity, group)
                        limiter.resume_waiters()
                    due = await self._claim(limiter.capacity(tasks, self.only), group) or due
                await self.waker.wait(until=due)
        self._drained.set()

    def stop(self) -> None:
        """Start nothing more, and stop what is running."""
        self._stopping = True
        for attempt in self.limiter.attempts:
            attempt.stop("shutdown")
        self.waker.wake()

    async def drained(self) -> None:
        """After `stop`, wait until every running run has ended or has been queued again."""
        await self._drained.wait()

    @contextmanager
    def _waiting(self, attempt: Attempt, run: Run, for_result: bool) -> Iterator[Turn]:
        self._on_health()
        if self.only is not None:
            self.only.add(run.id)
        clock = attempt.timeouts_paused() if for_result else nullcontext()
        with clock, self.limiter.waiting(attempt, run) as turn:
            yield turn

    def _may_start(self, task: TaskDefinition) -> bool:
        needs = task.options.needs
        return not (task.name in self._registry.paused or (needs and unmet(self.conditions, needs)))

    def _conditions_changed(self) -> None:
        self.pauses_changed()
        self.condition_monitor.waker.wake_threadsafe()
        self._on_health()

    async def _claim(self, capacity: Capacity | None, group: asyncio.TaskGroup) -> datetime | None:
        """Return when the next run may become due."""
        if capacity is None or self._paused() or self._stopping:
            return None
        self._claiming = True
        claims, due, spent = await self._retry_storage(partial(self._store.claim, capacity))
        self._start_all(claims, group)
        if not capacity.rates:
            return due
        if claims or spent:
            now, before = self._clock.now(), self.spent
            others = {t: at for t, at in before.items() if at > now and t not in capacity.rates}
            self.spent = others | spent
            if self.spent != before:
                self._on_health()
        return min(filter(None, [due, *spent.values()]), default=None)

    def _start_all(self, claims: list[Claim], group: asyncio.TaskGroup) -> None:
        attempts, unwanted = [], []
        for claim in claims:
            task = self._registry.tasks.get(claim.run.task)
            latest = self._changed_during_claim.get(claim.run.id, claim.run)
            if latest is None:
                self.waker.wake()
            elif (
                self._stopping
                or latest.paused
                or not (isinstance(task, TaskDefinition) and self.may_run(task))
            ):
                unwanted.append((claim, requeued(never_started=True)))
            else:
                attempt = Attempt(
                    claim,
                    task,
                    clock=self._clock,
                    recorder=Recorder(self._store, claim, group),
                    shared_settings=self._settings,
                    runs=self.queue,
                    retry_storage=self._retry_storage,
                    scheduling=self,
                )
                if latest.sent_messages:
                    attempt.run_changed(latest)
                self.limiter.add(attempt)
                self._by_id[claim.run.id] = attempt
                if task.options.wait_on_battery or attempt.needs_preparing:
                    group.create_task(self._begin_later(attempt))
                else:
                    attempts.append(attempt)
        corrected, self._corrected_during_claim = self._corrected_during_claim, {}
        self._claiming, self._changed_during_claim = False, {}
        for run_id, texts in corrected.items():
            for text in texts:
                self.run_corrected(run_id, text)
        if unwanted:
            group.create_task(self._store_endings(unwanted))
        if attempts:
            self._begin(attempts)
            group.create_task(self._finish_or_watch(attempts, group))

    def _begin(self, attempts: list[Attempt]) -> None:
        now = self._clock.now()
        for attempt in attempts:
            attempt.task.stats.started(now)
            attempt.begin(self._calls)

    async def _begin_later(self, attempt: Attempt) -> None:
        ceiling = attempt.task.options.wait_on_battery
        if ceiling and (delay := await self._battery.delay_for(attempt.claim.run, ceiling)):
            self._remove_attempt(attempt)
            ending = Ending("queued", ON_BATTERY, delay=delay, counts=False, never_started=True)
            await self._store_endings([(attempt.claim, ending)])
        else:
            if attempt.needs_preparing:
                await attempt.prepare()
            self._begin([attempt])
            await self._watch(attempt)

    async def _finish_or_watch(self, attempts: list[Attempt], group: asyncio.TaskGroup) -> None:
        """Each function has had one turn of the loop. Those that ended in it need no watcher."""
        endings = []
        for attempt in attempts:
            if attempt.call is None or attempt.call.finished:
                endings.append(self._conclude(attempt))
            else:
                group.create_task(self._watch(attempt))
        attempts.clear()
        if endings:
            await self._store_endings(endings)

    async def _watch(self, attempt: Attempt) -> None:
        try:
            await attempt.watch()
        except BaseException:
            attempt.task.stats.stopped()
            raise
        await self._store_endings([self._conclude(attempt)])

    def _conclude(self, attempt: Attempt) -> tuple[Claim, Ending]:
        task, ending = attempt.task, attempt.ending()
        ending.in_background = self.in_background
        if ending.error is not None and ending.cause != INCOMPATIBLE:
            task.stats.failed(ending.error)
        elif ending.state != "queued":
            task.stats.succeeded()
        task.stats.stopped()
        state = "cancelled" if attempt.stopped_by == "cancel" else ending.state
        # A line for each success would soon push the failures out of a log of limited size.
        if log.isEnabledFor(level := logging.DEBUG if state == "completed" else logging.INFO):
            log.log(level, "run %s", state, extra={"task": task.name, "run": attempt.claim.run.id})
        # The next claim queues up behind the ending's write, so one commit can serve both.
        self._remove_attempt(attempt)
        # Its waiters resume before queued runs start.
        if self.limiter.awaited and ending.state not in UNFINISHED:
            self.limiter.tell_waiters(attempt.run.id, finished=True)
        return attempt.claim, ending

    async def _store_endings(self, endings: list[tuple[Claim, Ending]]) -> None:
        self._storing += 1
        try:
            await self._retry_storage(partial(self._store.end, endings))
        finally:
            self._storing -= 1

    def _remove_attempt(self, attempt: Attempt) -> None:
        self.limiter.remove(attempt)
        if self._by_id.get(attempt.claim.run.id) is attempt:
            del self._by_id[attempt.claim.run.id]

    def _limiter_changed(self) -> None:
        self.waker.wake()
        if self.limiter.abandoned:
            self._on_health()


async def _at_once() -> None:
    """A caller that is not a task function does not count toward concurrency."""
