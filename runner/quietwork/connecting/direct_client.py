"""Opening a store directly, without a runner, to serve the calls of `connect`."""

import asyncio
import os
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any

from quietwork.clock import Clock
from quietwork.connecting.ipc_server import method_of
from quietwork.engine.components import Components
from quietwork.engine.health_report import report_health
from quietwork.engine.lifecycle import store_only
from quietwork.runs.api import Runs
from quietwork.runs.retention import Retention
from quietwork.schedules.api import Schedules
from quietwork.stores import is_shared, store_at
from quietwork.task_controls import TaskControls

MAX_CALLS_PER_OPEN = 200
# The app's limits and retention are not known here, so none is applied.
_UNLIMITED = 2**31


class Client:
    """What `connect` returns. Its attributes are the same as a runner's."""

    def __init__(self, runs: Runs, schedules: Schedules, tasks: TaskControls) -> None:
        self.runs, self.schedules = runs, schedules
        self.why, self.pause, self.resume = tasks.why, tasks.pause, tasks.resume


@asynccontextmanager
async def open_directly(store: str | os.PathLike[str], clock: Clock) -> AsyncIterator[Client]:
    """Open the store as a client: nothing is executed, scheduled or pruned."""
    retention = Retention(archive_after="never", delete_after="never", per_schedule=_UNLIMITED)
    parts = Components(
        store_at(store, clock, retention, client_only=True),
        clock=clock,
        concurrency=0,
        group_limit=_UNLIMITED,
        settings={},
        retention=retention,
        on_battery=bool,
        report_health=report_health,
        shared=is_shared(store),
        client_only=True,
    )
    async with store_only(parts):
        yield Client(
            Runs(parts.queue), Schedules(parts.queue, parts.scheduler), TaskControls(parts)
        )


class DirectClient:
    """Performs calls on a SQLite file that no app has open.

    Pending calls are batched, so that the file is opened once for all of them. The file is closed
    again before any call returns.
    """

    def __init__(self, file: os.PathLike[str], clock: Clock) -> None:
        self._file, self._clock = file, clock
        self._pending: list[tuple[str, dict[str, Any], asyncio.Future[Any]]] = []
        self._worker: asyncio.Task[None] | None = None

    async def call(self, method: str, arguments: dict[str, Any]) -> Any:
        """Perform one call. Raise `AlreadyOpen` if another process has the file open."""
        answer: asyncio.Future[Any] = asyncio.get_running_loop().create_future()
        self._pending.append((method, arguments, answer))
        if self._worker is None or self._worker.done():
            self._worker = asyncio.create_task(self._serve())
        return await answer

    async def drain(self) -> None:
        if self._worker is not None:
            await asyncio.wait([self._worker])

    async def _serve(self) -> None:
        while self._pending:
            calls, self._pending = (
                self._pending[:MAX_CALLS_PER_OPEN],
                self._pending[MAX_CALLS_PER_OPEN:],
            )
            try:
                async with open_directly(self._file, self._clock) as client:
                    apis = {"runs": client.runs, "schedules": client.schedules, "tasks": client}
                    outcomes = await asyncio.gather(
                        *(method_of(apis, name)(**given) for name, given, _ in calls),
                        return_exceptions=True,
                    )
            except Exception as error:
                outcomes = [error] * len(calls)
            for (_, _, answer), outcome in zip(calls, outcomes, strict=True):
                if answer.done():
                    continue
                if isinstance(outcome, BaseException):
                    answer.set_exception(outcome)
                else:
                    answer.set_result(outcome)
