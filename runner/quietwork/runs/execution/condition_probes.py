"""`TaskRunner(conditions=)`: functions that are asked whether a condition holds."""

import asyncio
import logging
from collections.abc import Callable, Mapping
from datetime import datetime, timedelta
from functools import partial

from quietwork.calling.calls import Call, needs_thread
from quietwork.calling.waker import Waker
from quietwork.checks import MAX_PAGE_SIZE, check_name
from quietwork.clock import Clock
from quietwork.errors import InvalidInput, for_log
from quietwork.runs.execution.conditions import Conditions, set_until
from quietwork.runs.model import Run, RunFilter
from quietwork.runs.registry import Registry
from quietwork.runs.storage_retry import StorageRetry
from quietwork.runs.store import RunStore

log = logging.getLogger(__name__)

Probes = Mapping[str, Callable[[], object]]

INTERVAL = timedelta(seconds=30)
TIMEOUT = timedelta(seconds=20)
# In wall time, so that an answer from before a sleep starts no run after it.
VALID_FOR = 2 * INTERVAL


def check_probes(probes: Probes | None) -> Probes:
    if not isinstance(probes, Mapping | None):
        raise InvalidInput(f"conditions: expected names with functions, got {probes!r}")
    for name, probe in (probes or {}).items():
        if not callable(probe):
            raise InvalidInput(
                f'conditions: "{name}" needs a function, not {probe!r}. Pass it without calling'
                " it, or use `runner.conditions.set`."
            )
    return {check_name(name, "conditions"): probe for name, probe in (probes or {}).items()}


class ConditionProbes:
    """Asks only while a run that needs the condition is due or running."""

    def __init__(
        self, probes: Probes, conditions: Conditions, registry: Registry, clock: Clock
    ) -> None:
        self._probes, self._conditions = probes, conditions
        self._registry, self._clock = registry, clock
        self.waker = Waker(clock)
        self._asked_at: dict[str, datetime] = {}
        self._calls: dict[str, Call] = {}

    @property
    def is_idle(self) -> bool:
        return not self._probes or self.waker.is_sleeping

    def run_changed(self, run: Run) -> None:
        if self._probes and run.state == "queued" and self._registry.runnable(run.task):
            needs = self._probes.keys() & self._registry.definition(run.task).options.needs
            if any(map(self._is_due, needs)):
                self.waker.wake()

    async def serve(
        self, store: RunStore, retry_storage: StorageRetry, is_paused: Callable[[str], bool]
    ) -> None:
        self._asked_at.clear()
        while self._probes:
            wake_times, wanted = [], set[str]()
            for task in self._registry.definitions():
                needs = self._probes.keys() & task.options.needs
                if needs and not is_paused(task.name):
                    due = await retry_storage(partial(self._first_due, store, task.name))
                    if due is not None and due <= self._clock.now():
                        wanted |= needs
                    elif due is not None:
                        wake_times.append(due)
            await asyncio.gather(*map(self._ask, filter(self._is_due, wanted)))
            # Look once more after the last answer: a run that came meanwhile did not wake this.
            wake_times += [at + INTERVAL for n, at in self._asked_at.items() if not self._is_due(n)]
            await self.waker.wait(until=min(wake_times, default=None))

    def _is_due(self, name: str) -> bool:
        asked = self._asked_at.get(name)
        return asked is None or not asked <= self._clock.now() < asked + INTERVAL

    async def _first_due(self, store: RunStore, task: str) -> datetime | None:
        wanted = RunFilter(task=task, states=["queued", "running"], limit=MAX_PAGE_SIZE)
        runs, now = await store.find(wanted), self._clock.now()
        if len(runs) == MAX_PAGE_SIZE:  # Those are only the newest.
            return now
        return min((run.due_at or now for run in runs if not run.paused), default=None)

    async def _ask(self, name: str) -> None:
        probe, call = self._probes[name], self._calls.get(name)
        if call is None or call.finished:  # A thread that hangs is not started again.
            call = self._calls[name] = Call(probe, threaded=needs_thread(probe), task=name)
            self._clock.track(call, may_hang=True)
        call.when_ended((waker := Waker(self._clock)).wake)
        try:
            if not call.finished:
                await waker.wait(seconds=TIMEOUT.total_seconds())
        finally:
            call.cancel()
        if not call.finished or call.error is not None:
            error = call.error and for_log(call.error)
            log.warning('the condition "%s" gave no answer, so it is false', name, exc_info=error)
        now = self._asked_at[name] = self._clock.now()
        holds = call.finished and call.error is None and bool(call.result)
        set_until(self._conditions, name, holds, now + VALID_FOR)
