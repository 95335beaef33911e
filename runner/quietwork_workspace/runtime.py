"""Builds a workspace's runtime: opens its databases, connects its parts and registers tasks."""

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
from quietwork_process import keychain
from quietwork_server.background_services import in_background
from quietwork_server.config_loading import ConfigError
from quietwork_server.doctor import Check, check_runner
from quietwork_server.logs import log_file, logging_to
from quietwork_server.state_folder import existing_folder, own_state_folder
from quietwork_workspace import doctor
from quietwork_workspace.agent import category_state
from quietwork_workspace.agent.agent_tasks import AgentTasks
from quietwork_workspace.agent.categories import BUILT_IN_NAMES
from quietwork_workspace.agent.category_tasks import WorldAgent
from quietwork_workspace.agent.settings import Settings
from quietwork_workspace.agent.supervisor import Supervisor
from quietwork_workspace.agent.tools.page_tools import PageTools
from quietwork_workspace.agent.tools.task_tools import Tools
from quietwork_workspace.config.user import UserConfig, load_user_config
from quietwork_workspace.config.workspace import WorkspaceConfig, load_workspace_config
from quietwork_workspace.host import Workspace, categories_of, tools_of
from quietwork_workspace.notes import key_values
from quietwork_workspace.notes.index import event_log
from quietwork_workspace.notes.index.hooks import IndexHooks
from quietwork_workspace.notes.index.indexing_task import Indexing
from quietwork_workspace.notes.index.sync import Index, SyncResult
from quietwork_workspace.notes.review import (
    candidates,
    edit_sessions,
    findings,
    index_findings,
    revalidation,
)
from quietwork_workspace.notes.review.decisions import Review
from quietwork_workspace.notes.schema import SCHEMA
from quietwork_workspace.notes.search import full_text, vectors
from quietwork_workspace.notes.search.embedding_task import CAN_EMBED, NO_ENGINE, Embedding
from quietwork_workspace.notes.search.ranking import Hit

log = logging.getLogger("quietwork.workspace")

INDEX_HOOKS = IndexHooks(
    texts_added=[full_text.enqueue, vectors.enqueue],
    text_removed=full_text.remove,
    page_removed=vectors.forget,
    path_changed=findings.on_path_changed,
    files_touched=index_findings.update,
    changes_resolved=[
        edit_sessions.on_pages_changed,
        revalidation.on_pages_changed,
        candidates.on_pages_changed,
    ],
)


class Runtime:
    """An open workspace and its parts."""

    config: WorkspaceConfig
    _addresses: Callable[[], dict[str, Any]]

    def __init__(
        self, workspace: Workspace, state: Path, database: Database, *, one_shot: bool
    ) -> None:
        self.root, self.id, self.runner = workspace.root, workspace.id, workspace.runner
        self.state, self.database = state, database
        self._extension, self.one_shot = Extension(self.runner), one_shot
        self._settings: tuple[WorkspaceConfig, UserConfig, dict[str, str]] | None = None
        self.host_path: list[str] = []
        """The `sys.path` from which the sidecar imports the host's modules."""
        self.revision = 0
        clock = self._extension.clock
        self.index = Index(self.root, database, clock, INDEX_HOOKS, state / "reader.log")
        self.index.on_synced = self._synced
        self.indexing = Indexing(
            self.runner, self.index, reload_config=self._reload_config, after_sync=self._indexed
        )
        self.embedding = Embedding(self.runner, database, state, one_shot=one_shot)
        self.review = Review(self.index, database, clock, BUILT_IN_NAMES)
        collapse = Every("24h", initial_delay="1m", jitter_percent=10)
        self.runner.task("history_collapse", schedule=collapse)(self._collapse_history)
        self.supervisor = Supervisor(
            self._extension,
            database,
            state=state,
            launch=lambda: {"path": self.host_path, **self._addresses()},
            on_change=self.changed,
        )
        self.agent = WorldAgent(
            self.runner,
            database,
            self.supervisor,
            root=self.root,
            workspace_id=self.id,
            refresh_index=self.indexing.refresh,
        )
        self.settings = Settings(
            self.root, self.agent, self.supervisor.models, clock, self._reload_config
        )

        self.agent_tasks = AgentTasks(
            self.runner,
            database,
            self.supervisor,
            state=state,
            workspace_id=self.id,
            refresh_index=self.indexing.refresh,
        )
        traversals = self.supervisor.traversals
        pages = PageTools(database, traversals, self.index, self.search, self._extension.clock)
        self.tools = Tools(self.runner, traversals, self.agent_tasks, pages)

    @asynccontextmanager
    async def running(self, addresses: Callable[[], dict[str, Any]]) -> AsyncIterator[None]:
        """Run the runner and the background services.

        `addresses` returns where the sidecar should listen, and where it should call back.
        """
        self._addresses = addresses
        # These stop in reverse order: the runner first, and then the sidecar finishes its step.
        async with AsyncExitStack() as stack:
            stack.callback(self.embedding.embedder.dismiss)

            async def start_service(
                name: str, service: Callable[[], Coroutine[Any, Any, None]]
            ) -> None:
                await stack.enter_async_context(
                    in_background(name, service, self._extension.monitor)
                )

            await start_service("sidecar", self.supervisor.sidecar.serve)
            await stack.enter_async_context(self.runner)
            await start_service("idle limit", self.supervisor.stop_idle_traversals)
            if not self.one_shot:
                await start_service("questions", self.supervisor.questions.serve)
                await start_service("watcher", self.indexing.watch_and_rescan)
                await self.agent.start_first_runs()
            yield

    def changed(self) -> None:
        """Tell the clients that watch health that the workspace's data has changed."""
        self.revision += 1
        self._extension.monitor.repeat()

    async def run_once(self, only: Sequence[str], *, embeddings: bool) -> None:
        if self._extension.is_paused:
            raise InvalidInput("all background work is paused. Run `quietwork resume` first.")
        await self._reload_config()
        if not await self.agent.run_categories(only):
            await self.indexing.refresh()
        if embeddings:
            await full_text.catch_up(self.database)
            await self.embedding.catch_up()

    async def search(self, text: str, limit: int) -> tuple[list[Hit], str]:
        # With no watcher, or one that has not reported yet, the index may be behind.
        if self.one_shot or (self.index.layout is None and not self.index.lock.locked()):
            await self.index.sync()
        await full_text.catch_up(self.database)
        return await self.embedding.search(text, limit)

    async def check_agent_task(self, task: str, arguments: Any) -> None:
        if self.agent_tasks.is_agent_task(task):
            await self._reload_config()  # Its model may have been added just now.
            await self.agent_tasks.check(task, arguments)

    async def set_grant(self, category: str, grant: str) -> None:
        await self.agent.set_grant(category, grant)
        if not self.one_shot:
            await self.agent.start_first_runs()
        self.changed()

    async def diagnose(self, socket: Check) -> list[Check]:
        return [
            *await check_runner(self._extension, self.database),
            socket,
            await doctor.check_watcher(
                self.root, running=None if self.one_shot else self.indexing.watching
            ),
            await doctor.check_sidecar(self.supervisor.sidecar, self.state),
            *([] if CAN_EMBED else [Check("search", True, f"Words only: {NO_ENGINE}.")]),
        ]

    async def load_config(self) -> bool:
        """Read and apply both config files, and return whether they or a stored key changed."""
        # A CLI command does not load the host's code, so it knows the host's categories only from
        # the database.
        known = {*self.agent.categories, *await self.database.read(category_state.read_all)}
        settings = await run_in_thread(
            lambda: (
                load_workspace_config(self.root, known),
                load_user_config(),
                keychain.stamps(),
            ),
            self._extension.clock,
        )
        if settings == self._settings:
            return False
        self.config, user, _ = self._settings = settings
        self.index.configure(self.config.dialect, self.config.ignore)
        embeds = user.embedding.enabled and self.config.embedding.enabled
        self.embedding.configure(
            user.embedding.model if embeds else None, self.config.embedding.debounce
        )
        await self.supervisor.models.configure(user)
        await self.agent.configure(self.config)
        self.agent_tasks.configure()
        self.changed()
        return True

    async def _reload_config(self) -> None:
        # If the folder is missing, keep its last settings.
        if not await run_in_thread(self.root.is_dir, self._extension.clock):
            return
        try:
            changed = await self.load_config()
        except ConfigError as error:
            next_step = "Fix it and save. The last good settings stay in force until then."
            self._extension.monitor.warn("config", str(error), next_step)
            return
        self._extension.monitor.clear("config")
        if changed and not self.one_shot:
            log.info("the config was reloaded")
            await self.agent.start_first_runs()

    async def _indexed(self) -> None:
        if not self.one_shot:
            await full_text.catch_up(self.database)

    def _synced(self, synced: SyncResult) -> None:
        self.embedding.hint(synced.parsed)
        if synced.has_touched or synced.removed:
            self.changed()

    async def _collapse_history(self, run: RunContext) -> dict[str, int]:
        retention = timedelta(days=self.config.event_log_retention_days)
        cutoff = await self._extension.trusted_now() - retention
        removed = 0
        while count := await self.database.write(partial(event_log.collapse, older_than=cutoff)):
            run.progress(removed := removed + count)
        return {"removed": removed}


@asynccontextmanager
async def build_runtime(
    path: str | os.PathLike[str],
    *,
    brief: bool = False,
    background: bool = False,
    app: Callable[[Workspace], Any] | None = None,
    metrics: str | None = None,
    concurrency: int | None = None,
    clock: Clock | None = None,
) -> AsyncIterator[Runtime]:
    """Open a workspace without starting it.

    `brief` makes a one-shot runtime, for a single CLI command. It watches nothing, and runs only
    what is requested. With `background`, it does not wait for another owner to leave.
    """
    root = await run_in_thread(partial(existing_folder, path))
    await run_in_thread(load_user_config)  # Report a bad config before creating any state.
    async with AsyncExitStack() as stack:
        state = await stack.enter_async_context(own_state_folder(root, brief=brief or background))
        stack.enter_context(logging_to(log_file(state)))
        runner = TaskRunner(
            state / "runs.db", concurrency=concurrency, metrics=metrics, clock=clock
        )
        extension = Extension(runner)
        database = Database(state / "workspace.db", SCHEMA, extension.clock)
        await database.open(extension.monitor)
        stack.push_async_callback(_shielded, database.close)
        workspace = Workspace(root, await database.write(_ensure_workspace_id), runner)
        runtime = Runtime(workspace, state, database, one_shot=brief)
        if app is not None and inspect.isawaitable(result := app(workspace)):
            await result
        if app is not None:
            runtime.host_path = list(sys.path)
            runtime.agent_tasks.tools = tools_of(workspace)
            runtime.agent.categories |= categories_of(workspace)
            for name in categories_of(workspace):
                await database.write(partial(category_state.update, category=name))
        await runtime.review.recover()
        await runtime.load_config()
        if brief:
            extension.only_on_request()
        yield runtime


async def _shielded(close: Callable[[], Any]) -> None:
    with anyio.CancelScope(shield=True):
        await close()


def _ensure_workspace_id(db: sqlite3.Connection) -> str:
    if key_values.get(db, "id") is None:
        key_values.put(db, "id", str(uuid.uuid4()))
    return str(key_values.get(db, "id"))
