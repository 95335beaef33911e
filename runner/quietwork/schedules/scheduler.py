"""The scheduler, which turns due slots into runs."""

import asyncio
import heapq
from collections.abc import Callable, Sequence
from datetime import datetime, timedelta
from functools import partial
from typing import NamedTuple

from quietwork.cadences import Cadence, Cron, forget_local_zone
from quietwork.calling.waker import Waker
from quietwork.clock import Clock, JumpDetector
from quietwork.runs.model import NewRun, fast_replace
from quietwork.runs.registry import Registry, TaskDefinition
from quietwork.runs.storage_retry import StorageRetry
from quietwork.runs.versions import task_registered
from quietwork.schedules import slots
from quietwork.schedules.model import Schedule
from quietwork.schedules.store import ScheduleStore
from quietwork.subscriptions import yielding_to_loop

MAX_PER_COMMIT = 500
# After a wake from sleep or a launch, overdue runs start this far apart, all within the window.
SPREAD_STEP = timedelta(seconds=2)
SPREAD_WINDOW = timedelta(minutes=1)
NOTICEABLE_SETBACK = timedelta(hours=1)


class _Declaration(NamedTuple):
    """The `schedule=` and `catch_up=` options with which a task was registered."""

    task: TaskDefinition
    cadence: Cadence | None
    catch_up: bool


class Scheduler:
    """Keeps each schedule's next slot in a heap and sleeps until the first. It never polls."""

    def __init__(
        self,
        store: ScheduleStore,
        registry: Registry,
        *,
        clock: Clock,
        retry_storage: StorageRetry,
        paused: Callable[[], bool],
    ) -> None:
        self._store, self._registry, self._clock = store, registry, clock
        self._retry_storage, self._paused = retry_storage, paused
        self.waker = Waker(clock)
        self.firing = True
        """If False, declared schedules are still stored, but no runs are created."""
        self.spreads_overdue = True
        # The schedules as the store last announced them.
        self.schedules: dict[str, Schedule] = {}
        # Each active schedule's next slot. Outdated entries are dropped when they reach the top.
        self._heap: list[tuple[datetime, str]] = []
        # Tasks registered since their schedules were last stored.
        self._unstored: dict[str, _Declaration] = {}
        self._declarations: dict[str, _Declaration] = {}
        self.reopen()

    def reopen(self) -> None:
        """Forget all schedules. The store announces those that it has when it opens."""
        self.schedules, self._heap = {}, []
        tasks = self._registry.tasks
        self._unstored = {n: d for n, d in self._declarations.items() if tasks.get(n) is d.task}
        self._declaring = asyncio.Lock()
        self._was_paused = False
        self._latest_slot: datetime | None = None

    @property
    def is_idle(self) -> bool:
        return self.waker.is_sleeping

    def declare(self, task: TaskDefinition, cadence: Cadence | None, catch_up: bool = True) -> None:
        """Make the stored schedule match this registration. Safe to call from any thread."""
        declaration = self._declarations[task.name] = _Declaration(task, cadence, catch_up)
        self._unstored[task.name] = declaration
        self.waker.wake_threadsafe()

    def schedule_changed(self, schedule_id: str, schedule: Schedule | None) -> None:
        if schedule is None:
            self.schedules.pop(schedule_id, None)
            return
        self.schedules[schedule_id] = schedule
        if last := schedule.last_slot:
            self._latest_slot = max(last, self._latest_slot or last)
        if len(self._heap) > 2 * len(self.schedules) + 100:
            self._rebuild()
        elif (slot := self._active_slot(schedule_id)) is not None:
            heapq.heappush(self._heap, (slot, schedule_id))
        self.waker.wake()

    def next_runs(self) -> dict[str, datetime]:
        """Return the soonest slot of each task. Safe to call from any thread."""
        soonest: dict[str, datetime] = {}
        for schedule in list(self.schedules.values()):
            if (slot := schedule.next_slot) is not None and not schedule.paused:
                soonest[schedule.task] = min(slot, soonest.get(schedule.task, slot))
        return soonest

    def tasks_delayed_by_clock_setback(self) -> set[str]:
        """Return the tasks whose cron slots are delayed because the clock was set back."""
        later = self._clock.now() + NOTICEABLE_SETBACK
        if self._latest_slot is None or self._latest_slot <= later:
            return set()
        schedules = [it for it in list(self.schedules.values()) if it.next_slot and not it.paused]
        return {
            it.task
            for it in schedules
            if it.last_slot and it.last_slot > later and isinstance(it.cadence, Cron)
        }

    async def store_declarations(self) -> None:
        if not self._unstored:
            return
        async with self._declaring:
            tasks, now = dict(self._unstored), self._clock.now()
            # First, or it could release a run that the new registration has found incompatible.
            register = partial(task_registered, self._store, self._registry)
            await asyncio.gather(*(register(declared.task) for declared in tasks.values()))
            await self._store.change_schedules(
                list(tasks), lambda name, stored, _: (_schedule_for(tasks[name], stored, now), ())
            )
            for name, declared in tasks.items():
                if (stats := declared.task.stats).last_run is None:
                    stored = await self._store.last_started(name)
                    stats.last_run = stats.last_run or stored
                if self._unstored.get(name) is declared:
                    del self._unstored[name]
            self._rebuild()
            self.waker.wake()

    async def serve(self) -> None:
        jumps = JumpDetector(self._clock)
        await self._retry_storage(self._realign)
        while True:
            await self._retry_storage(self.store_declarations)
            if jumps.jumped():
                await self._retry_storage(partial(self._realign, was_wrong=jumps.has_returned))
            if self._paused() or not self.firing:
                self._was_paused = self._paused()
                await self.waker.wait()
            elif due := self._take_due():
                await self._fire(due)
            else:
                self._was_paused = False
                # Wake daily even with no slot ahead: a schedule may have ended only because the
                # clock was wrong, and the clock's correction must be noticed.
                later = self._clock.now() + timedelta(days=1) if self.schedules else None
                await self.waker.wait(until=self._heap[0][0] if self._heap else later)

    def _active_slot(self, schedule_id: str) -> datetime | None:
        """Return the schedule's next slot, or None if the schedule must not fire now."""
        schedule = self.schedules.get(schedule_id)
        if schedule is None or schedule.paused or not self._registry.runnable(schedule.task):
            return None
        # The stored schedule may predate the registration, so it must not fire until it is updated.
        return None if schedule.task in self._unstored else schedule.next_slot

    def _rebuild(self) -> None:
        next_slots = (
            (self._active_slot(schedule_id), schedule_id) for schedule_id in self.schedules
        )
        self._heap = sorted(
            (slot, schedule_id) for slot, schedule_id in next_slots if slot is not None
        )

    def _take_due(self) -> dict[str, datetime]:
        now, due = self._clock.now(), {}
        while self._heap:
            slot, schedule_id = self._heap[0]
            if self._active_slot(schedule_id) == slot:
                if slot > now:
                    break
                due[schedule_id] = slot
            heapq.heappop(self._heap)
        return due

    async def _fire(self, due: dict[str, datetime]) -> None:
        now = self._clock.now()
        overdue = [name for name, slot in due.items() if now - slot > slots.GRACE]
        step = min(SPREAD_STEP, SPREAD_WINDOW / max(len(overdue), 1))
        delays = {name: step * index for index, name in enumerate(overdue) if self.spreads_overdue}
        cause = "paused" if self._was_paused else None

        def change(
            name: str, stored: Schedule | None, busy: bool
        ) -> tuple[Schedule | None, Sequence[NewRun]]:
            if stored is None:
                return None, ()
            return slots.fired(
                stored, now, busy=busy, delay=delays.get(name, 0 * step), cause=cause
            )

        ids = list(due)
        for start in range(0, len(ids), MAX_PER_COMMIT):
            batch = ids[start : start + MAX_PER_COMMIT]
            await self._retry_storage(partial(self._store.change_schedules, batch, change))
        # If the clock was set back meanwhile, a slot was neither fired nor announced. Put it back.
        for name, slot in due.items():
            if self._active_slot(name) == slot:
                heapq.heappush(self._heap, (slot, name))

    async def _realign(self, *, was_wrong: bool = False) -> None:
        forget_local_zone()
        realigned = partial(slots.realigned, now=self._clock.now(), was_wrong=was_wrong)
        known = yielding_to_loop(list(self.schedules.values()))
        ids = [s.id async for s in known if realigned(s) != s]
        if ids:
            await self._store.change_schedules(
                ids, lambda _, stored, __: (stored and realigned(stored), ())
            )


def _schedule_for(
    declared: _Declaration, stored: Schedule | None, now: datetime
) -> Schedule | None:
    """Return the schedule to store under a task's name, given how the task is now registered."""
    task, cadence, catch_up = declared
    if cadence is None:
        return None if stored is None or stored.declared else stored
    if stored is None or not stored.declared:
        fresh = Schedule(
            id=task.name,
            task=task.name,
            title=task.name,
            cadence=cadence,
            catch_up=catch_up,
            declared=True,
            version=task.options.version,
            created_at=now,
        )
        return slots.with_next_slot(fresh, now)
    changed = fast_replace(stored, cadence=cadence, catch_up=catch_up, version=task.options.version)
    return changed if stored.cadence == cadence else slots.with_next_slot(changed, now)
