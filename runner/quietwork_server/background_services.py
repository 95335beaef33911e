"""Services that run for the length of an `async with` block."""

import asyncio
import logging
from collections.abc import AsyncIterator, Callable, Coroutine
from contextlib import asynccontextmanager
from typing import Any

import anyio

from quietwork.extension import HealthMonitor, describe_failure

log = logging.getLogger("quietwork.workspace")

RESTART_DELAY = 5.0


@asynccontextmanager
async def in_background(
    name: str, service: Callable[[], Coroutine[Any, Any, None]], monitor: HealthMonitor
) -> AsyncIterator[None]:
    """Run the service during the block, and restart it whenever it stops.

    Unlike a task group, this does not wrap the block's own exceptions in an `ExceptionGroup`.
    """
    scope = anyio.CancelScope()

    async def supervise() -> None:
        with scope:
            while True:
                try:
                    await service()
                except Exception as error:
                    log.exception("%s stopped", name)
                    message = f"{name} stopped: {describe_failure(error)}"
                    monitor.warn(name, message, "It is being restarted. Report this as a fault.")
                await anyio.sleep(RESTART_DELAY)
                monitor.clear(name)

    task = asyncio.create_task(supervise(), name=name)
    try:
        yield
    finally:
        scope.cancel()
        with anyio.CancelScope(shield=True):
            await task
