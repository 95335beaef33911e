"""Registers each category as a scheduled task, according to the config and the grants.

The task function is here too. It skips the run if the category's inputs have not changed.
"""

import asyncio
import hashlib
import sqlite3
import uuid
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import replace
from datetime import datetime, timedelta
from functools import partial
from pathlib import Path
from typing import Any

from quietwork import (
    InvalidInput,
    NotFound,
    Retry,
    RetryAfter,
    Run,
    RunContext,
    TaskRunner,
    TransientError,
)
from quietwork.extension import (
    UNFINISHED,
    Database,
    Extension,
    run_in_thread,
    unknown_name,
)
from quietwork_workspace.agent import (
    activity_log,
    category_state,
    grants,
    promotion,
    sources,
)
from quietwork_workspace.agent.categories import BUILT_IN, Category
from quietwork_workspace.agent.guard import Guard
from quietwork_workspace.agent.supervisor import IDLE_LIMIT, Supervisor, TraversalSpec
from quietwork_workspace.agent.traversals import WaitingRun
from quietwork_workspace.config.workspace import WorkspaceConfig
from quietwork_workspace.notes import key_values
from quietwork_workspace.notes.index import marks
from quietwork_workspace.notes.review import (
    candidates,
    edit_sessions,
    findings,
    lessons,
    revalidation,
)

LANE = "categories"
# `run_categories` does not wait for a run that is delayed by more than this.
MAX_WAIT_FOR_DELAYED_RUN = timedelta(seconds=30)


class WorldAgent:
    config: WorkspaceConfig

    def __init__(
        self,
        runner: TaskRunner,
        database: Database,
        supervisor: Supervisor,
        *,
        root: Path,
        workspace_id: str,
        refresh_index: Callable[[], Awaitable[None]],
    ) -> None:
        self._runner, self._extension, self._database = runner, Extension(runner), database
        self._supervisor, self._root = supervisor, root
        self._workspace_id, self._refresh_index = uuid.UUID(workspace_id), refresh_index
        self._configuring = asyncio.Lock()
        self._grants: dict[str, str] = {}
        self._refreshed: set[str] = set()
        self.categories = {category.name: category for category in BUILT_IN}
        self.active: set[str] = set()
        """The names of the categories that are currently registered as tasks."""

    def thread_id(self, category: str) -> str:
        return str(uuid.uuid5(self._workspace_id, category))

    def category(self, name: str) -> Category:
        if name not in self.categories:
            raise NotFound(unknown_name("category", name, self.categories))
        return self.categories[name]

    def grant_of(self, name: str) -> str:
        return self._grants.get(name, self.categories[name].default_grant)

    def disabled_reason(self, name: str) -> str:
        """Why the category is switched off, or an empty string if it is on."""
        settings = self.config.category(name)
        if self.grant_of(name) == "revoked":
            return "its grant is revoked"
        if not settings.enabled:
            return "it is switched off in quietwork.toml"
        if self.categories[name].reads == "sources" and not settings.sources:
            return "it has no sources"
        return ""

    async def configure(self, config: WorkspaceConfig) -> None:
        """Add, remove and reschedule the categories' tasks to match `config` and the grants."""
        async with self._configuring:
            self.config = config
            self._grants = await self._database.write(partial(grants.reconcile, self.categories))
            states = await self._database.read(category_state.read_all)
            for name, category in self.categories.items():
                if self.disabled_reason(name):
                    await self._deactivate(name)
                elif name not in self.active:
                    self._activate(
                        category, states.get(name, category_state.CategoryState()).last_outcome
                    )
                else:
                    cadence = category.schedule(config.category(name).cadence)
                    self._extension.set_schedule(name, cadence)
                    needs = [need.key for need in (await self.spec(name)).needs]
                    await self._supervisor.questions.withdraw(name, unless=needs)
            self._warn_of_unknown_models()

    async def set_grant(self, name: str, grant: str) -> None:
        """Change a grant. "granted" approves the sources now in the config, but not a model."""
        self.category(name)
        if grant not in grants.GRANTS:
            raise InvalidInput(f"grant: {unknown_name('grant', grant, grants.GRANTS)}")
        need = sources.need_for((await self.spec(name)).guard.sources)

        def write(db: sqlite3.Connection) -> None:
            grants.set_grant(db, name, grant)
            if grant == "granted":
                grants.save_answer(db, name, [need.key], "always")
            activity_log.append(
                db, self._extension.clock.now(), name, "grant", f"Its grant is now: {grant}"
            )

        await self._database.write(write)
        if grant == "ask":
            await self._supervisor.stop(name)
        await self._supervisor.questions.withdraw(name)
        await self.configure(self.config)
        await self._supervisor.questions.reconcile()

    async def start_first_runs(self) -> None:
        """Submit a run for each category that has never run. Its schedule is not affected."""
        states = await self._database.read(category_state.read_all)
        for name in self.categories:
            is_new = not states.get(name, category_state.CategoryState()).last_outcome
            if is_new and name in self.active and not await self._unfinished_runs(name):
                await self._runner.runs.submit(name)

    async def run_categories(self, only: Sequence[str]) -> list[Run]:
        """Run the categories in `only`, or all, and wait until each finishes or blocks."""
        for name in only:
            if reason := self.disabled_reason(self.category(name).name):
                raise InvalidInput(f'the category "{name}" is off: {reason}')
        await self._supervisor.questions.reconcile()
        names = [n for n in self.categories if n in self.active and (not only or n in only)]
        blocked = {
            run.task: run
            for name in names
            for run in reversed(await self._unfinished_runs(name))
            if run.state != "running" and not run.due_at
        }
        self._refreshed.clear()  # A run that was waiting must see the disk as it is now.
        # Submit them together, so that they share one scan of the disk.
        new = await asyncio.gather(
            *(self._runner.runs.submit(n) for n in names if n not in blocked)
        )
        runs = sorted([*blocked.values(), *new], key=lambda run: names.index(run.task))
        for run in runs:
            self._extension.request(run.id)
        return [
            await self._extension.wait_until_blocked(run.id, MAX_WAIT_FOR_DELAYED_RUN)
            for run in runs
        ]

    async def spec(self, name: str) -> TraversalSpec:
        """Describe the category's next traversal, from the current config and grants."""
        category, settings = self.categories[name], self.config.category(name)
        self._grants = await self._database.read(grants.read_all)  # An answer may change a grant.
        guard, needs = Guard(name, category.capabilities), []
        if category.reads == "sources":
            resolve = partial(sources.resolved, settings.sources, self._root)
            guard = replace(guard, sources=await run_in_thread(resolve, self._extension.clock))
        if guard.sources or self.grant_of(name) == "ask":
            needs.append(sources.need_for(guard.sources))
        models = self._supervisor.models
        if settings.model in models.user.models:
            model = models.named(settings.model)
            if not models.is_paused(model):
                guard = replace(guard, capabilities=guard.capabilities | {"use_model"}, model=model)
                needs.append(model.need)
        return TraversalSpec(
            guard=guard,
            thread_id=self.thread_id(name),
            graph=category.graph,
            version=category.version,
            needs=needs,
            timeout=settings.timeout,
        )

    async def _unfinished_runs(self, name: str) -> list[Run]:
        return await self._runner.runs.list(task=name, state=UNFINISHED)

    def _warn_of_unknown_models(self) -> None:
        for name in self.active:
            try:
                if model := self.config.category(name).model:
                    self._supervisor.models.named(model)
            except InvalidInput as error:
                message = f"{name} runs without its model."
                self._extension.monitor.warn("model", message, str(error).removeprefix("model: "))
                return
        self._extension.monitor.clear("model")

    def _activate(self, category: Category, last_outcome: str | None) -> None:
        self._runner.task(
            category.name,
            schedule=category.schedule(self.config.category(category.name).cadence),
            retry=Retry(on=TransientError),
            timeout=None,
            idle_timeout=IDLE_LIMIT,
            lane=LANE,
        )(partial(self._run_category, category))
        self._extension.exempt_from_concurrency(category.name)
        stats = self._extension.stats(category.name)
        stats.kind = "category"
        stats.concluded(last_outcome)
        self.active.add(category.name)

    async def _deactivate(self, name: str) -> None:
        self._extension.expect_unregistered([name])
        if name in self.active:
            self.active.remove(name)
            self._runner.remove(name)
            await self._supervisor.stop(name)

    async def _run_category(self, category: Category, run: RunContext) -> dict[str, Any]:
        name, waiting_run = category.name, WaitingRun(run)
        if run.reason == "manual" or await self._expects_work(category):
            self._supervisor.sidecar.request_start()  # The sidecar starts during the scan.
        await self._refresh_for(run)
        spec = await self.spec(name)
        spec, has_work = await self._database.read(partial(self._check_for_work, category, spec))
        mark = spec.mark
        if run.reason != "manual" and not has_work:
            shown = await self._database.write(
                partial(_record_no_traversal, name, mark, self._extension.clock.now())
            )
            self._supervisor.traversals.ended(name, "completed" if shown else "no_work")
            if not shown:
                run.skip("no_work")
            return {"outcome": "completed", "candidates": shown}
        await self._database.write(partial(_record_traversal_due, spec))
        outcome = await self._supervisor.run_traversal(spec, waiting_run)
        if outcome.outcome == "completed" and outcome.mark != mark:
            run.log("Pages changed after that traversal began, so another follows")
            outcome = await self._supervisor.run_traversal(replace(spec, since=0), waiting_run)
        if outcome.retry_after:
            raise RetryAfter(outcome.error, outcome.retry_after)
        found = await self._database.read(partial(findings.counts, category=name))
        return {
            "outcome": outcome.outcome,
            "error": outcome.error or None,
            "traversal": outcome.start,
            "thread_id": spec.thread_id,
            "steps": outcome.steps,
            "findings": sum(found.values()),
            "candidates": waiting_run.shown,
        }

    async def _expects_work(self, category: Category) -> bool:
        """Whether the category has work according to the index, without scanning the disk first."""
        if category.reads != "pages":
            return False
        spec = await self.spec(category.name)
        return (await self._database.read(partial(self._check_for_work, category, spec)))[1]

    async def _refresh_for(self, run: RunContext) -> None:
        """Bring the index up to date for a run. One scan also serves the runs queued behind it."""
        if run.reason != "manual" and run.id in self._refreshed:
            self._refreshed.remove(run.id)
            return
        queued = await self._runner.runs.list(state="queued")
        self._refreshed = {r.id for r in queued if r.task in self.active and not r.due_at}
        try:
            await self._refresh_index()
        except BaseException:
            self._refreshed.clear()
            raise

    def _check_for_work(
        self, category: Category, spec: TraversalSpec, db: sqlite3.Connection
    ) -> tuple[TraversalSpec, bool]:
        """Return the spec with its `mark` and its `since`, and whether the category has work.

        The mark is a hash of the category's inputs. For one that reads pages, it is a hash of all
        the others, and then the index's revision.
        """
        name, guard = category.name, spec.guard
        read, revision = None, key_values.get(db, "revision", 0)
        if category.reads == "queue":
            read, revision = [*revalidation.queue(db), *edit_sessions.ready(db)], 0
        answers = grants.answers(db, name)
        needs = [need.key for need in spec.needs if answers.get(need.key) != "deny"]
        parts: tuple[object, ...] = (read, category.version, sorted(guard.capabilities), needs)
        parts += tuple(lesson.behaviour for lesson in lessons.learned(db, name))
        inputs = hashlib.sha256(repr(parts).encode()).hexdigest()[:16]
        mark = f"{inputs} {revision}"
        state, hidden = category_state.read(db, name), candidates.count(db, "held", name)
        # Hidden candidates can be shown without the sidecar, unless a model must draft them.
        has_room = bool(candidates.free_capacity(db, name))
        needs_more = has_room and not hidden and candidates.has_left_over(db, name)
        has_work = (
            category.reads in ("sources", "anything")
            or (mark != state.done_mark and read != [])
            or needs_more
            or bool(has_room and hidden and guard.model)
        )
        done_inputs, _, done_revision = (state.done_mark or "").partition(" ")
        since = int(done_revision) if done_inputs == inputs and not needs_more else 0
        return replace(spec, mark=mark, since=since), has_work


def _record_traversal_due(spec: TraversalSpec, db: sqlite3.Connection) -> None:
    """Clear the mark, so that the work counts as unfinished until an outcome is recorded."""
    category_state.update(db, spec.guard.category, done_mark=None)
    if marks.since(db, spec.since) is None:
        candidates.set_left_over(db, spec.guard.category, False)


def _record_no_traversal(name: str, mark: str, now: datetime, db: sqlite3.Connection) -> int:
    """Finish a run that needs no traversal, and return how many hidden candidates it showed."""
    shown = promotion.promote_best(db, now, name, candidates.MAX_NEW_PER_RUN)
    category_state.update(
        db, name, last_outcome="completed" if shown else "no_work", done_mark=mark
    )
    return shown
