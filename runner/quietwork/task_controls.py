"""The methods about whole tasks that a runner and `connect` both have."""

import asyncio
from functools import partial

from quietwork.checks import MAX_PAGE_SIZE, check_count, check_name
from quietwork.engine.components import Components
from quietwork.runs.model import UNFINISHED, RunFilter
from quietwork.runs.pausing import PAUSE_SWITCH, follow_task
from quietwork.why import Explanation, explain


class TaskControls:
    def __init__(self, parts: Components) -> None:
        self._parts = parts

    async def why(self, task: str, *, limit: int = 10) -> Explanation:
        """What became of the task's recent runs and slots, and when the next slot is."""
        limit = check_count(limit, "limit", most=MAX_PAGE_SIZE)
        return await explain(self._parts, check_name(task, "task"), limit)

    async def pause(self, *, task: str | None = None) -> None:
        """Pause all work, or one task and its runs' children, even across a restart.

        Nothing more starts, and a running run stops before its next step.
        """
        await self._set_paused(task, True)

    async def resume(self, *, task: str | None = None) -> None:
        await self._set_paused(task, False)

    async def _set_paused(self, task: str | None, paused: bool) -> None:
        store, registry = self._parts.queue.store, self._parts.registry
        if task is None:
            await store.set_paused(paused)
            return
        is_known = check_name(task, "task") in registry.paused or self._parts.client_only
        if not (is_known or await store.find(RunFilter(task=task, limit=1))):
            registry.get(task)  # It raises for a name that is not registered either.
        await store.set_switch(PAUSE_SWITCH + task, 1 if paused else None)
        find = partial(RunFilter, task=task, states=UNFINISHED, limit=MAX_PAGE_SIZE)
        before = None
        while runs := await store.find(find(before=before)):
            rules = (partial(follow_task, run_id=r.id, paused=paused) for r in runs if r.children)
            await asyncio.gather(*map(store.transact, rules))
            before = runs[-1].number
