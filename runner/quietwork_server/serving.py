"""Opens a `TaskRunner` and serves it over gRPC."""

import os
import shutil
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from functools import partial
from typing import Any

from quietwork import AlreadyOpen, TaskRunner
from quietwork.extension import Extension, run_in_thread
from quietwork_proto.paths import make_private, state_dir
from quietwork_server.config import load_server_config
from quietwork_server.control.runner_service import RunnerControl
from quietwork_server.ipc_server import IpcServer
from quietwork_server.logs import log_file, logging_to
from quietwork_server.state_folder import existing_folder, own_state_folder

# The notes runtime stores schedules for these tasks. When the same folder is then served without
# notes, health must not warn that their tasks are unregistered.
NOTES_RUNTIME_TASKS = (
    *("structural_maintenance", "revalidation_processing", "content_proposals"),
    *("canonical_modifications", "external_imports", "history_collapse"),
)


@asynccontextmanager
async def serve_worker(
    runner: TaskRunner,
    path: str | os.PathLike[str],
    *,
    brief: bool = False,
    background: bool = False,
) -> AsyncIterator[tuple[TaskRunner, IpcServer]]:
    """Serve the runner. `path` only tells commands where to find it: no file there is read.

    `brief` means that the folder is open for a single command, and `background` that it is open
    while the app is closed.
    """
    root = await run_in_thread(partial(existing_folder, path))
    config = await run_in_thread(load_server_config)
    async with AsyncExitStack() as stack:
        try:
            state = await stack.enter_async_context(
                own_state_folder(root, brief=brief or background)
            )
        except AlreadyOpen:
            if not Extension(runner).has_shared_store:
                raise
            # Another worker owns this folder. Commands reach that one, which shares this worker's
            # store.
            state = state_dir(root).with_name(f"worker-{os.getpid()}")
            await run_in_thread(partial(make_private, state))
            stack.callback(shutil.rmtree, state, ignore_errors=True)
        server = IpcServer(state, transport=config.transport, brief=brief)
        if background:
            await server.become_background(Extension(runner))
        await stack.enter_async_context(server.listening(RunnerControl(runner, server)))
        with logging_to(log_file(state)):
            async with runner, server.published(Extension(runner).monitor):
                yield runner, server


@asynccontextmanager
async def serve_without_notes(
    path: str | os.PathLike[str], *, brief: bool = False, background: bool = False, **options: Any
) -> AsyncIterator[tuple[TaskRunner, IpcServer]]:
    """Serve a runner with no tasks on the workspace's `runs.db`. A host then adds its tasks."""
    runner = await run_in_thread(lambda: TaskRunner(state_dir(path) / "runs.db", **options))
    Extension(runner).expect_unregistered(NOTES_RUNTIME_TASKS)
    if brief:
        Extension(runner).only_on_request()
    async with serve_worker(runner, path, brief=brief, background=background) as served:
        yield served
