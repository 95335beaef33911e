"""`open_worker`: any `TaskRunner`, behind Control."""

import os
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import partial

from quietwork.config.user import load_user_config
from quietwork.core.calls import off_loop
from quietwork.ipc.runner_control import RunnerControl
from quietwork.ipc.server import Server
from quietwork.logs import log_file, logging_to
from quietwork.runner import TaskRunner
from quietwork.state import existing_folder, owning


@asynccontextmanager
async def open_worker(runner: TaskRunner, path: str | os.PathLike[str]) -> AsyncIterator[Server]:
    """The folder is only where commands look for it. Nothing in it is read."""
    root = await off_loop(partial(existing_folder, path))
    user = await off_loop(load_user_config)
    async with owning(root, brief=False) as state:
        server = Server(state, transport=user.transport, brief=False)
        await server.start(RunnerControl(runner, server.stop_requested))
        try:
            with logging_to(log_file(state)):
                async with runner:
                    await server.publish()
                    yield server
        finally:
            server.unpublish()
            await server.stop()
