"""The one place where a workspace's parts are wired and its tasks registered."""

import inspect
import logging
import os
import sqlite3
import sys
import uuid
from collections.abc import AsyncIterator, Callable, Coroutine, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from datetime import timedelta
from functools import partial
from pathlib import Path
from typing import Any

import anyio

from quietwork import Every, InvalidInput, RunContext, TaskRunner
from quietwork.extension import Clock, Database, Extension, run_in_thread
from quietwork_server.background_services import in_background
from quietwork_server.config_loading import ConfigError
from quietwork_server.doctor import Check, check_runner
from quietwork_server.logs import log_file, logging_to
from quietwork_server.state_folder import existing_folder, own_state_folder
from quietwork_workspace import doctor
from quietwork_workspace.agent import record
from quietwork_workspace.agent.categories import BUILT_IN_NAMES
from quietwork_workspace.agent.conductor import Conductor
from quietwork_workspace.agent.jobs import Jobs
from quietwork_workspace.agent.settings import Settings
from quietwork_workspace.agent.tools.page_tools import PageTools
from quietwork_workspace.agent.tools.task_tools import Tools
from quietwork_workspace.agent.world_agent import WorldAgent
from quietwork_workspace.config.user import UserConfig, load_user_config
from quietwork_workspace.config.workspace import WorkspaceConfig, load_workspace_config
from quietwork_workspace.host import Workspace, categories_of, tools_of
from quietwork_workspace.notes import facts
from quietwork_workspace.notes.index import event_log
from quietwork_workspace.notes.index.followers import Followers
from quietwork_workspace.notes.index.syncing import Index, Synced
from quietwork_workspace.notes.index.task import Indexing
from quietwork_workspace.notes.review import candidates, findings, revalidation, sittings
from quietwork_workspace.notes.review.accepting import Review
from quietwork_workspace.notes.schema import SCHEMA
from quietwork_workspace.notes.search import vectors, words
from quietwork_workspace.notes.search.ranking import Hit
from quietwork_workspace.notes.search.task import CAN_EMBED, NO_ENGINE, Embedding

log = logging.getLogger("quietwork.workspace")

FOLLOWERS = Followers(
    texts_added=[words.enqueue, vectors.enqueue],
    text_removed=words.remove,
    no_longer_a_page=vectors.forget,
    path_vacated=findings.forget_page,
    files_touched=findings.drop_settled,
    changes_resolved=[
        sittings.follow_changes,
        revalidation.follow_changes,
        candidates.follow_changes,
    ],
)


class Runtime:
    """An open workspace and its parts."""

    config: WorkspaceConfig
    _addresses: Callable[[], dict[str, Any]]

    def __init__(
        self, workspace: Workspace, state: Path, database: Database, *, brief: bool
    ) -> None:
        self.root, self.id, self.runner = workspace.root, workspace.id, workspace.runner
        self.state, self.database = state, database
        self._extension, self.brief = Extension(self.runner), brief
        self._settings: tuple[WorkspaceConfig, UserConfig] | None = None
        self.host_path: list[str] = []
        """Where the sidecar finds the host's modules."""
        self.revision = 0
        clock = self._extension.clock
        self.index = Index(self.root, database, clock, FOLLOWERS, state / "reader.log")
        self.index.on_synced = self._synced
        self.indexing = Indexing(
            self.runner, self.index, reload_config=self._reload_config, afterwards=self._indexed
        )
        self.embedding = Embedding(self.runner, database, state, brief=brief)
        self.review = Review(self.index, database, clock, BUILT_IN_NAMES)
        collapse = Every("24h", initial_delay="1m", jitter_percent=10)
        self.runner.task("history_collapse", schedule=collapse)(self._collapse_history)
        self.conductor = Conductor(
            self._extension,
            database,
            state=state,
            launch=lambda: {"path": self.host_path, **self._addresses()},
            on_change=self.changed,
        )
        self.agent = WorldAgent(
            self.runner,
            database,
            self.conductor,
            root=self.root,
            workspace_id=self.id,
            refresh_index=self.indexing.refresh,
        )
        self.settings = Settings(
            self.root, self.agent, self.conductor.models, clock, self._reload_config
        )

        self.jobs = Jobs(
            self.runner,
            database,
            self.conductor,
            state=state,
            workspace_id=self.id,
            refresh_index=self.indexing.refresh,
        )
        traversals = self.conductor.traversals
        pages = PageTools(database, traversals, self.index, self.search, self._extension.clock)
        self.tools = Tools(self.runner, traversals, self.jobs, pages)

    @asynccontextmanager
    async def running(self, addresses: Callable[[], dict[str, Any]]) -> AsyncIterator[None]:
        """`addresses` says where the sidecar is to listen, and to call back."""
        self._addresses = addresses
        # These end in reverse: the runner stops waiting, and then the sidecar finishes its step.
        async with AsyncExitStack() as stack:
            stack.callback(self.embedding.embedder.dismiss)

            async def keep(name: str, service: Callable[[], Coroutine[Any, Any, None]]) -> None:
                await stack.enter_async_context(
                    in_background(name, service, self._extension.monitor)
                )

            await keep("sidecar", self.conductor.sidecar.serve)
            await stack.enter_async_context(self.runner)
            await keep("idle limit", self.conductor.stop_the_idle)
            if not self.brief:
                await keep("questions", self.conductor.questions.serve)
                await keep("watcher", self.indexing.follow_the_disk)
                await self.agent.start_first_passes()
            yield

    def changed(self) -> None:
        self.revision += 1
        self._extension.monitor.repeat()

    async def run_once(self, only: Sequence[str], *, embeddings: bool) -> None:
        if self._extension.is_paused:
            raise InvalidInput("all background work is paused. Run `quietwork resume` first.")
        await self._reload_config()
        if not await self.agent.pass_over(only):
            await self.indexing.refresh()
        if embeddings:
            await words.catch_up(self.database)
            await self.embedding.catch_up()

    async def search(self, text: str, limit: int) -> tuple[list[Hit], str]:
        # With no watcher, or one that has not reported yet, the index may be behind.
        if self.brief or (self.index.layout is None and not self.index.lock.locked()):
            await self.index.sync()
        await words.catch_up(self.database)
        return await self.embedding.search(text, limit)

    async def check_job(self, task: str, arguments: Any) -> None:
        if self.jobs.is_ours(task):
            await self._reload_config()  # Its model may have been added just now.
            await self.jobs.check(task, arguments)

    async def set_grant(self, category: str, grant: str) -> None:
        await self.agent.set_grant(category, grant)
        if not self.brief:
            await self.agent.start_first_passes()
        self.changed()

    async def diagnose(self, socket: Check) -> list[Check]:
        return [
            *await check_runner(self._extension, self.database),
            socket,
            await doctor.check_watcher(
                self.root, running=None if self.brief else self.indexing.watching
            ),
            await doctor.check_sidecar(self.conductor.sidecar, self.state),
            *([] if CAN_EMBED else [Check("search", True, f"Words only: {NO_ENGINE}.")]),
        ]

    async def load_config(self) -> bool:
        """Read both files, and say whether either has changed."""
        # A command does not load the host's code, so it knows its categories only from the state.
        known = {*self.agent.categories, *await self.database.read(record.recall_all)}
        settings = await run_in_thread(
            lambda: (load_workspace_config(self.root, known), load_user_config()),
            self._extension.clock,
        )
        if settings == self._settings:
            return False
        self.config, user = self._settings = settings
        self.index.configure(self.config.dialect, self.config.ignore)
        embeds = user.embedding.enabled and self.config.embedding.enabled
        self.embedding.configure(
            user.embedding.model if embeds else None, self.config.embedding.debounce
        )
        await self.conductor.models.configure(user)
        await self.agent.configure(self.config)
        self.jobs.configure()
        self.changed()
        return True

    async def _reload_config(self) -> None:
        # A folder that has gone has not lost its settings.
        if not await run_in_thread(self.root.is_dir, self._extension.clock):
            return
        try:
            changed = await self.load_config()
        except ConfigError as error:
            next_step = "Fix it and save. The last good settings stay in force until then."
            self._extension.monitor.warn("config", str(error), next_step)
            return
        self._extension.monitor.clear("config")
        if changed and not self.brief:
            log.info("the config was reloaded")
            await self.agent.start_first_passes()

    async def _indexed(self) -> None:
        if not self.brief:
            await words.catch_up(self.database)

    def _synced(self, synced: Synced) -> None:
        self.embedding.hint(synced.parsed)
        if synced.parsed or synced.removed or synced.resolved:
            self.changed()

    async def _collapse_history(self, run: RunContext) -> dict[str, int]:
        kept_for = timedelta(days=self.config.event_log_retention_days)
        cutoff = await self._extension.trusted_now() - kept_for
        removed = 0
        while some := await self.database.write(partial(event_log.collapse, older_than=cutoff)):
            run.progress(removed := removed + some)
        return {"removed": removed}


@asynccontextmanager
async def wire_workspace(
    path: str | os.PathLike[str],
    *,
    brief: bool = False,
    app: Callable[[Workspace], Any] | None = None,
    metrics: str | None = None,
    concurrency: int | None = None,
    clock: Clock | None = None,
) -> AsyncIterator[Runtime]:
    """With `brief`, nothing is watched and nothing runs but what is asked for."""
    root = await run_in_thread(partial(existing_folder, path))
    await run_in_thread(load_user_config)  # A mistake in it is told before any state is made.
    async with AsyncExitStack() as stack:
        state = await stack.enter_async_context(own_state_folder(root, brief=brief))
        stack.enter_context(logging_to(log_file(state)))
        runner = TaskRunner(
            state / "runs.db", concurrency=concurrency, metrics=metrics, clock=clock
        )
        extension = Extension(runner)
        database = Database(state / "workspace.db", SCHEMA, extension.clock)
        await database.open(extension.monitor)
        stack.push_async_callback(_shielded, database.close)
        workspace = Workspace(root, await database.write(_identify), runner)
        runtime = Runtime(workspace, state, database, brief=brief)
        if app is not None and inspect.isawaitable(result := app(workspace)):
            await result
        if app is not None:
            runtime.host_path = list(sys.path)
            runtime.jobs.tools = tools_of(workspace)
            runtime.agent.categories |= categories_of(workspace)
            for name in categories_of(workspace):
                await database.write(partial(record.remember, category=name))
        await runtime.review.recover()
        await runtime.load_config()
        if brief:
            extension.only_on_request()
        yield runtime


async def _shielded(close: Callable[[], Any]) -> None:
    with anyio.CancelScope(shield=True):
        await close()


def _identify(db: sqlite3.Connection) -> str:
    if facts.get(db, "id") is None:
        facts.put(db, "id", str(uuid.uuid4()))
    return str(facts.get(db, "id"))
