"""Any `TaskRunner`, behind Control."""

import os
import shutil
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from functools import partial
from typing import Any

from quietwork.bodies.calls import off_loop
from quietwork.errors import AlreadyOpen
from quietwork.runner import TaskRunner, has_shared_store, wiring_of
from quietwork_proto.paths import make_private, state_dir
from quietwork_workspace.agent.categories import BUILT_IN_NAMES
from quietwork_workspace.config.user import load_user_config
from quietwork_workspace.ipc.runner_control import RunnerControl
from quietwork_workspace.ipc.server import Server
from quietwork_workspace.process.logs import log_file, logging_to
from quietwork_workspace.process.state import existing_folder, owning


@asynccontextmanager
async def serve_worker(
    runner: TaskRunner, path: str | os.PathLike[str]
) -> AsyncIterator[tuple[TaskRunner, Server]]:
    """The folder is only where commands look for it. Nothing in it is read."""
    root = await off_loop(partial(existing_folder, path))
    user = await off_loop(load_user_config)
    async with AsyncExitStack() as stack:
        try:
            state = await stack.enter_async_context(owning(root, brief=False))
        except AlreadyOpen:
            if not has_shared_store(runner):
                raise
            # Commands reach the first worker in a folder. It sees the same store as this one.
            state = state_dir(root).with_name(f"worker-{os.getpid()}")
            await off_loop(partial(make_private, state))
            stack.callback(shutil.rmtree, state, ignore_errors=True)
        server = Server(state, transport=user.transport, brief=False)
        await stack.enter_async_context(
            server.listening(RunnerControl(runner, server.stop_requested))
        )
        with logging_to(log_file(state)):
            async with runner, server.published(wiring_of(runner).board):
                yield runner, server


@asynccontextmanager
async def serve_without_notes(
    path: str | os.PathLike[str], **options: Any
) -> AsyncIterator[tuple[TaskRunner, Server]]:
    """A runner on the workspace's own `runs.db`, for a host to give tasks to."""
    runner = await off_loop(lambda: TaskRunner(state_dir(path) / "runs.db", **options))
    # A command that opened the folder as notes has left their schedules there.
    wiring_of(runner).registry.removed |= {*BUILT_IN_NAMES, "history_collapse"}
    async with serve_worker(runner, path) as served:
        yield served
