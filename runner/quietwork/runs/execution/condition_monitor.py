"""Finds the tasks whose runs have waited over a day for a condition, for health to warn of."""

from datetime import datetime, timedelta
from functools import partial

from quietwork.calling.waker import Waker
from quietwork.checks import MAX_PAGE_SIZE
from quietwork.clock import Clock
from quietwork.health import HealthMonitor
from quietwork.runs.execution.conditions import Conditions, unmet
from quietwork.runs.model import RunFilter
from quietwork.runs.registry import Registry
from quietwork.runs.storage_retry import StorageRetry
from quietwork.runs.store import RunStore

WARN_AFTER = timedelta(days=1)
CHECK_INTERVAL = timedelta(hours=1)


class ConditionMonitor:
    def __init__(self, registry: Registry, conditions: Conditions, clock: Clock) -> None:
        self._registry, self._conditions, self._clock = registry, conditions, clock
        self.waker = Waker(clock)
        self.since: dict[str, datetime] = {}
        """By task, when its oldest such run became due. Its conditions may have become true since.
        """

    async def serve(
        self, store: RunStore, retry_storage: StorageRetry, monitor: HealthMonitor
    ) -> None:
        oldest: dict[str, datetime] = {}
        while True:
            now, since, earlier, oldest = self._clock.now(), {}, oldest, {}
            blocked = [
                t for t in self._registry.definitions() if unmet(self._conditions, t.options.needs)
            ]
            for task in blocked:
                wanted = RunFilter(task=task.name, states=["queued"], limit=MAX_PAGE_SIZE)
                runs = await retry_storage(partial(store.find, wanted))
                due = min((run.due_at or run.created_at for run in runs), default=now)
                if len(runs) == MAX_PAGE_SIZE:  # Those are only the newest.
                    due = min(due, earlier.get(task.name, due))
                oldest[task.name] = due
                due = max(due, task.stats.last_run or due)  # Its conditions were true then.
                if now - due > WARN_AFTER:
                    since[task.name] = due
            if since != self.since:
                self.since = since
                monitor.changed()
            await self.waker.wait(until=now + CHECK_INTERVAL if blocked else None)
