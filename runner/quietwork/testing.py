"""For an app's own tests: a clock that moves only when it is told to, and a check of replay."""

import asyncio
import copy
import heapq
import itertools
import time
from collections.abc import Callable
from dataclasses import replace
from datetime import datetime, timedelta
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

from quietwork.clock import Timer, Work
from quietwork.durations import MILLISECOND, Duration, from_ms, parse_duration, parse_instant, to_ms

if TYPE_CHECKING:
    from quietwork.runs.handles import Task

__all__ = ["ManualClock", "check_replay"]

R = TypeVar("R")

_MICROSECOND = timedelta(microseconds=1)
# More turns of the loop than any chain of wake-ups takes between two things that are tracked.
_QUIET_TURNS = 25


class _Timer:
    def __init__(self, callback: Callable[[], None]) -> None:
        self.callback: Callable[[], None] | None = callback

    def cancel(self) -> None:
        self.callback = None

    def fire(self) -> None:
        callback, self.callback = self.callback, None
        if callback is not None:
            callback()


class ManualClock:
    """Pass it to a runner as `clock=`. It may outlive the runner, to test a restart.

    Before time advances, each task function must return or wait for the runner (`run.sleep`,
    `runs.wait`, `run.wait_for_correction`). A function that does neither within `patience` of real
    time is taken to hang, and is not waited for again.
    """

    def __init__(
        self, start: datetime | str = "2026-01-01T00:00:00Z", *, patience: Duration = 2.0
    ) -> None:
        self._patience = parse_duration(patience, "patience").total_seconds()
        # In microseconds. Wall time is awake time plus the offset.
        self._awake = 0
        self._offset = to_ms(parse_instant(start, "start")) * 1000
        self._awake_timers: list[tuple[int, int, _Timer]] = []
        self._wall_timers: list[tuple[int, int, _Timer]] = []
        self._serial = itertools.count()
        # Each piece of work, with the real time at which to stop waiting for it.
        self._work: list[tuple[Work, float]] = []
        self._was_used = False

    def now(self) -> datetime:
        return from_ms((self._awake + self._offset) // 1000)

    async def advance(self, duration: Duration) -> None:
        """Let awake time pass. Whatever falls due on the way runs until it ends or waits."""
        target = self._awake + parse_duration(duration) // _MICROSECOND
        await self._wait_until_idle()
        while (soonest := self._soonest()) is not None and soonest <= target:
            self._awake = max(self._awake, soonest)
            self._fire(self._awake_timers, self._awake)
            self._fire(self._wall_timers, self._awake + self._offset)
            await self._wait_until_idle()
        self._awake = max(self._awake, target)

    async def suspend(self, duration: Duration) -> None:
        """Close the lid: wall time passes, and awake time does not."""
        await self._jump(parse_duration(duration) // _MICROSECOND)

    async def set_wall(self, instant: datetime | str) -> None:
        """Set the wall clock, forward or back."""
        await self._jump((parse_instant(instant, "instant") - self.now()) // MILLISECOND * 1000)

    # The rest is what a runner asks of its clock.

    def awake(self) -> float:
        return self._awake / 1e6

    def call_later(self, seconds: float, callback: Callable[[], None]) -> Timer:
        return self._arm(self._awake_timers, self._awake + round(seconds * 1e6), callback)

    def call_at(self, instant: datetime, callback: Callable[[], None]) -> Timer:
        return self._arm(
            self._wall_timers, -(-(instant - from_ms(0)) // MILLISECOND) * 1000, callback
        )

    def track(self, work: Work, *, may_hang: bool) -> None:
        self._was_used = True
        if len(self._work) % 1000 == 999:
            self._forget_finished()
        self._work.append((work, time.monotonic() + (self._patience if may_hang else 60)))

    def _arm(
        self, timers: list[tuple[int, int, _Timer]], due: int, callback: Callable[[], None]
    ) -> Timer:
        self._was_used = True
        timer = _Timer(callback)
        if due <= self._awake + (self._offset if timers is self._wall_timers else 0):
            asyncio.get_running_loop().call_soon(timer.fire)
        else:
            heapq.heappush(timers, (due, next(self._serial), timer))
        return timer

    def _soonest(self) -> int | None:
        dues = []
        for timers, offset in ((self._awake_timers, 0), (self._wall_timers, self._offset)):
            while timers and timers[0][2].callback is None:
                heapq.heappop(timers)
            if timers:
                dues.append(timers[0][0] - offset)
        return min(dues, default=None)

    def _fire(self, timers: list[tuple[int, int, _Timer]], until: float) -> None:
        due = []  # Collected first, as a callback may set another timer.
        while timers and timers[0][0] <= until:
            due.append(heapq.heappop(timers)[2])
        for timer in due:
            timer.fire()

    async def _jump(self, microseconds: int) -> None:
        await self._wait_until_idle()
        self._offset += microseconds
        self._fire(self._wall_timers, float("inf"))
        await self._wait_until_idle()

    async def _wait_until_idle(self) -> None:
        quiet = turns = 0
        while quiet < _QUIET_TURNS:
            self._was_used = False
            self._forget_finished()
            busy = self._busy()
            turns = turns + 1 if busy else 0
            await asyncio.sleep(0.001 if turns > 200 else 0)
            quiet = 0 if busy or self._was_used else quiet + 1

    def _busy(self) -> bool:
        now, busy = time.monotonic(), False
        for index, (work, deadline) in enumerate(self._work):
            if work.is_waiting:  # Its `patience` starts again when it wakes.
                self._work[index] = work, now + self._patience
            else:
                busy = busy or now < deadline
        return busy

    def _forget_finished(self) -> None:
        self._work = [entry for entry in self._work if not entry[0].finished]


async def check_replay(task: "Task[..., R]", /, **arguments: Any) -> R:
    """Run the task with an interruption after every step, and return its result.

    Raises `AssertionError` if a call changes from one attempt to the next, and `RunFailed` if the
    run fails for another reason. The run and its children are executed in this process, on a store
    in memory. Waits take no time, and nothing is held back or timed out.
    """
    from quietwork.calling.calls import needs_thread
    from quietwork.health import TaskStats
    from quietwork.runner import TaskRunner
    from quietwork.runs.replay.checking_journal import CheckingJournal
    from quietwork.runs.retention import Retention

    clock, problems = ManualClock(patience="1d"), list[str]()
    forever = Retention(archive_after="never", delete_after="never")
    runner = TaskRunner(clock=clock, retention=forever)
    parts = runner._parts
    for known in task._registry.definitions():
        options = copy.copy(known.options)
        options.timeout = options.idle_timeout = options.wait_on_battery = None
        options.schedule, options.rate_limit, options.needs = None, None, ()
        parts.add_task(
            replace(
                known,
                threaded=needs_thread(known.function),
                execute_in_worker=None,
                stats=TaskStats(known.name, "on_demand", parts.monitor),
                journal=partial(CheckingJournal, problems=problems),
                options=options,
            )
        )
    async with runner:
        here = replace(task, _submit=runner.runs.submit, _outcome=parts.queue.outcome)
        handle = await here.enqueue(**arguments)
        while not (problems or (await runner.runs.get(handle.id)).finished):
            soonest = clock._soonest()
            await clock.advance(_MICROSECOND * max(0, (soonest or 0) - clock._awake))
            await asyncio.sleep(0 if soonest else 0.01)
        if problems:
            raise AssertionError(problems[0])
        return await handle.result()
