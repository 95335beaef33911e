"""Categories as tasks: each one's body, and keeping them in step with the config."""

import asyncio
import hashlib
import sqlite3
import uuid
from collections.abc import Awaitable, Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from quietwork.agent.categories import BUILT_IN, Category
from quietwork.agent.guard import Guard
from quietwork.agent.sidecar import Sidecar
from quietwork.agent.traversals import Traversals, recall, remember
from quietwork.agent.trigger import Trigger
from quietwork.config.workspace import WorkspaceConfig
from quietwork.core.context import RunContext
from quietwork.core.errors import InvalidInput, NotFound, TransientError, no_such
from quietwork.core.model import LIVE, Run
from quietwork.core.retry import Retry
from quietwork.database import Database
from quietwork.notes import facts, findings
from quietwork.runner import TaskRunner, engine_of
from quietwork_proto.v1 import agent_pb2 as pb

LANE = "categories"


class WorldAgent:
    def __init__(
        self,
        runner: TaskRunner,
        database: Database,
        *,
        workspace_id: str,
        state: Path,
        addresses: Callable[[], dict[str, Any]],
        refresh_index: Callable[[], Awaitable[None]],
    ) -> None:
        self._runner, self._engine, self._database = runner, engine_of(runner), database
        self._workspace_id, self._refresh_index = uuid.UUID(workspace_id), refresh_index
        self._config: WorkspaceConfig
        self.categories = {category.name: category for category in BUILT_IN}
        self.active: dict[str, Category] = {}
        """Those that are tasks now."""
        self.traversals = Traversals(database, self._engine.clock, self._traversal_ended)
        self.sidecar = Sidecar(
            state,
            self._engine.clock,
            addresses=addresses,
            busy=self.traversals.in_flight,
            on_exit=self.traversals.withdraw_all,
        )
        self._trigger = Trigger(self.sidecar, self.traversals, self._engine.clock)

    def thread_id(self, category: str) -> str:
        return str(uuid.uuid5(self._workspace_id, category))

    async def configure(self, config: WorkspaceConfig) -> None:
        """Add, remove and reschedule tasks to match."""
        self._config = config
        remembered = await self._database.read(recall)
        for name, category in self.categories.items():
            settings = config.category(name)
            if not settings.enabled:
                await self._deactivate(name)
            elif name not in self.active:
                self._activate(category, remembered.get(name, (None, None))[0])
            else:
                task = self._engine.registry.definition(name)
                task.cadence = category.schedule(settings.cadence)
                self._engine.scheduler.declare(task)

    async def start_first_passes(self) -> None:
        """A category that has never run gets one pass at once, which moves no slot."""
        remembered = await self._database.read(recall)
        for name in [name for name in self.active if name not in remembered]:
            if not await self._runner.runs.list(task=name, state=LIVE, limit=1):
                await self._runner.runs.submit(name)

    async def pass_over(self, only: Sequence[str]) -> list[Run]:
        """Run each of these categories, or of all, that has work."""
        for name in only:
            if name not in self.categories:
                raise NotFound(no_such("category", name, self.categories))
            if name not in self.active:
                raise InvalidInput(f'the category "{name}" is switched off')
        names = [name for name in self.active if not only or name in only]
        runs = [await self._runner.runs.submit(name) for name in names]
        return [await self._runner.runs.wait(run.id) for run in runs]

    def _activate(self, category: Category, last_outcome: str | None) -> None:
        self._runner.task(
            category.name,
            schedule=category.schedule(self._config.category(category.name).cadence),
            retry=Retry(on=TransientError),
            timeout=None,
            lane=LANE,
        )(partial(self._body, category))
        vitals = self._engine.registry.get(category.name).vitals
        vitals.kind = "category"
        vitals.concluded(last_outcome)
        self.active[category.name] = category

    async def _deactivate(self, name: str) -> None:
        if self.active.pop(name, None):
            self._runner.remove(name)
            await self._trigger.stop(name, self.thread_id(name))
            await self._engine.store.cancel(task=name)

    async def _body(self, category: Category, run: RunContext) -> dict[str, Any]:
        attempt = self._engine.executor.attempt_of(run.id)
        self.traversals.waiting[category.name] = run
        try:
            return await self._work(category, run)
        except asyncio.CancelledError:
            if attempt is not None and attempt.stopped_by != "shutdown":
                await self._trigger.stop(category.name, self.thread_id(category.name))
            raise
        finally:
            del self.traversals.waiting[category.name]

    async def _work(self, category: Category, run: RunContext) -> dict[str, Any]:
        name = category.name
        _, done_mark = (await self._database.read(recall)).get(name, (None, None))
        if done_mark is None or run.reason == "manual":
            self.sidecar.wake()  # There is work for certain, so it may load while pages do.
        await self._refresh_index()
        guard = Guard(name, category.capabilities)
        mark = await self._database.read(partial(self._mark, category, guard))
        if mark == done_mark and run.reason != "manual":
            await self._database.write(partial(remember, category=name, last_outcome="no_work"))
            self._traversal_ended(name, "no_work")
            run.skip("no_work")
        outcome = await self._send(category, guard, mark, run)
        if outcome.outcome == "completed" and outcome.mark != mark:
            run.log("Pages changed after that traversal began, so another follows")
            outcome = await self._send(category, guard, mark, run)
        found = await self._database.read(partial(findings.counts, category=name))
        return {
            "outcome": outcome.outcome,
            "error": outcome.error or None,
            "traversal": outcome.start,
            "thread_id": self.thread_id(name),
            "steps": outcome.steps,
            "findings": sum(found.values()),
        }

    async def _send(
        self, category: Category, guard: Guard, mark: str, run: RunContext
    ) -> pb.Outcome:
        # Until an outcome says otherwise, there is something unfinished.
        await self._database.write(partial(remember, category=category.name, done_mark=None))
        request = pb.TriggerRequest(
            thread_id=self.thread_id(category.name),
            category=category.name,
            scope_summary=guard.scope_summary,
            invocation_reason="manual" if run.reason == "submitted" else run.reason,
            graph=category.graph,
            graph_version=category.version,
            mark=mark,
        )
        return await self._trigger.send(
            request, guard, self._config.category(category.name).timeout
        )

    def _mark(self, category: Category, guard: Guard, db: sqlite3.Connection) -> str:
        """Changes with anything that could change what the category does."""
        settings = self._config.category(category.name)
        parts = (
            *(facts.get(db, "revision"), category.version, sorted(guard.capabilities)),
            *(settings.model, settings.sources),
        )
        return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]

    def _traversal_ended(self, category: str, outcome: str | None) -> None:
        self.sidecar.touch()
        if outcome is not None and category in self.active:
            self._engine.registry.get(category).vitals.concluded(outcome)
