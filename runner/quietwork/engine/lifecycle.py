"""Starts a runner's components, keeps their services running, and shuts them down within 5 s."""

import asyncio
import logging
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from typing import Any

import anyio

from quietwork.engine.components import Components
from quietwork.engine.store_listener import StoreListener
from quietwork.errors import NotRunning, StorageError, describe_failure
from quietwork.events.supervisor import ConsumerSupervisor
from quietwork.runs.retention import prune_old_runs

log = logging.getLogger(__name__)

# Real seconds into the shutdown by which task functions, and then the store, must have finished.
FUNCTIONS_DEADLINE = 2.5
STORE_DEADLINE = 3.5


@asynccontextmanager
async def store_only(parts: Components) -> AsyncIterator[None]:
    """Open the store for the length of the block, and execute nothing."""
    try:
        await parts.store.open(StoreListener(parts))
        parts.queue.closed_reason = ""
        yield
    finally:
        parts.queue.closed_reason = "the connection is closed"
        with anyio.CancelScope(shield=True):
            await parts.store.close()
        parts.queue.close()


class Lifecycle:
    def __init__(self, parts: Components) -> None:
        self._parts = parts
        self._started = False
        self._stopping = asyncio.Event()
        self._main: asyncio.Task[list[str]] | None = None
        parts.calls.on_interrupt = self._on_ctrl_c

    def require_closed(self) -> None:
        if self._started and not (self._main and self._main.done()):
            raise NotRunning("the runner is open already: leave its block before entering it again")

    async def start(self) -> None:
        parts = self._parts
        self.require_closed()
        if self._stopping.is_set():
            self._reset()
        self._started = True
        try:
            await parts.store.open(StoreListener(parts))
            await parts.scheduler.store_declarations()
            for consumer in parts.registry.consumers():
                await consumer.set_reminder(parts.store)
        except BaseException:
            self._started = False
            with anyio.CancelScope(shield=True):
                await parts.store.close()
            raise
        parts.queue.closed_reason = ""
        parts.calls.open()
        if not self._stopping.is_set():
            parts.phase = "running"
        # The task group lives in a task of its own. So any task may shut the runner down, and the
        # app's exceptions pass through `async with` without being wrapped in a group.
        self._main = asyncio.create_task(self._run(), name="quietwork")

    async def shutdown(self) -> list[str]:
        """Return the names of the tasks whose functions did not stop in time."""
        self._begin_shutdown()
        if self._main is None:
            return []
        with anyio.CancelScope(shield=True):
            await asyncio.shield(self._main)
        return self._main.result()

    def _reset(self) -> None:
        """Prepare a runner that has shut down to be started again."""
        parts = self._parts
        self._stopping, self._main, parts.phase = asyncio.Event(), None, "new"
        parts.registry.removed.clear()
        for task in parts.registry.tasks.values():
            task.stats.reset()
        stateful: list[Any] = [parts.monitor, parts.queue.feed, parts.executor, parts.scheduler]
        stateful += [parts.app_hooks, parts.trusted_time]
        for part in stateful + parts.extension_hooks + parts.registry.consumers():
            part.reopen()

    def _on_ctrl_c(self) -> None:
        """Ctrl-C was raised inside a task function. Shut down, and then raise it in the app."""

        def raise_again(_: object) -> None:
            raise KeyboardInterrupt

        if self._main is not None and not self._stopping.is_set():
            self._begin_shutdown()
            self._main.add_done_callback(raise_again)

    def _begin_shutdown(self) -> None:
        self._stopping.set()
        if self._parts.phase != "interrupted":
            self._parts.phase = "stopped"
        # Runs are stopped first, so that one that meets a closed channel does not count as failed.
        self._parts.executor.stop()
        for consumer in self._parts.registry.consumers():
            consumer.begin_shutdown()

    async def _run(self) -> list[str]:
        parts, began = self._parts, None
        store, retry_storage = parts.store, parts.retry_storage
        try:
            async with anyio.create_task_group() as executing:
                executing.start_soon(parts.executor.serve)
                async with anyio.create_task_group() as services:
                    services.start_soon(parts.scheduler.serve)
                    services.start_soon(parts.battery.serve)
                    services.start_soon(
                        parts.probes.serve, store, retry_storage, parts.is_task_paused
                    )
                    consumers = ConsumerSupervisor(services, executing, parts.is_task_paused, store)
                    services.start_soon(self._serve_consumers, consumers)
                    times = parts.retention, parts.clock, parts.trusted_time
                    services.start_soon(prune_old_runs, store, *times, retry_storage)
                    services.start_soon(parts.app_hooks.serve, store, store, retry_storage)
                    services.start_soon(
                        parts.executor.condition_monitor.serve, store, retry_storage, parts.monitor
                    )
                    await self._stopping.wait()
                    began = anyio.current_time()
                    self._start_new_consumers(consumers)
                    services.cancel_scope.cancel()
                with anyio.move_on_after(FUNCTIONS_DEADLINE):
                    await asyncio.gather(parts.executor.drained(), consumers.flush_all())
                consumers.close()
                executing.cancel_scope.cancel()
        except asyncio.CancelledError:
            if not self._stopping.is_set():
                parts.phase = "interrupted"
            raise
        except Exception as error:
            log.exception("the runner stopped")
            parts.monitor.warn(
                "runner_stopped",
                f"No task runs any more: {describe_failure(error)}",
                "Restart the app, and report this as a fault in Quietwork.",
            )
        finally:
            abandoned = await self._close(anyio.current_time() if began is None else began)
        return abandoned

    async def _serve_consumers(self, consumers: ConsumerSupervisor) -> None:
        while True:
            self._start_new_consumers(consumers)
            await self._parts.consumers_changed.wait()

    def _start_new_consumers(self, consumers: ConsumerSupervisor) -> None:
        removed, self._parts.removed_consumers = self._parts.removed_consumers, []
        consumers.start_new([*removed, *self._parts.registry.consumers()])

    async def _close(self, began: float) -> list[str]:
        parts = self._parts
        self._begin_shutdown()
        for consumer in parts.registry.consumers():
            consumer.close()
        time_left = max(0.0, began + FUNCTIONS_DEADLINE - anyio.current_time())
        abandoned = await parts.calls.wait(time_left)
        for name in abandoned:
            log.warning("abandoned at shutdown, as it did not stop", extra={"task": name})
        parts.queue.closed_reason = "the runner has shut down"
        for hook in parts.extension_hooks:
            hook.close()
        parts.app_hooks.close()
        with anyio.CancelScope(deadline=began + STORE_DEADLINE):
            workers = parts.pool.kill_all() if "pool" in vars(parts) else []
            try:
                with suppress(StorageError), anyio.move_on_after(0.5):
                    await parts.app_hooks.clear(parts.store)
                    for consumer in parts.registry.consumers():
                        await consumer.clear_reminder(parts.store)
            finally:
                await parts.store.close()
            for worker in workers:
                await worker.exited.wait()
        parts.queue.close()
        parts.calls.watchdog.stop()
        parts.monitor.close()
        return abandoned
