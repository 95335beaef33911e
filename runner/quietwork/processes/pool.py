"""The pool of worker processes, which start on demand and are killed when idle.

The pools of the standard library, loky and pebble cannot answer a worker during a call, which steps
need. Nor do they kill the processes that a task function has started.
"""

import asyncio
import inspect
import sys
from contextlib import suppress
from functools import partial
from typing import Any

from quietwork.calling.calls import waiting_for_runner
from quietwork.clock import Clock, Timer
from quietwork.errors import ExecutionFailed, InvalidInput
from quietwork.processes.importing import Address
from quietwork.processes.messages import CallRequest, PackedException
from quietwork.processes.worker_connection import WorkerConnection
from quietwork.runs.claims import Record
from quietwork.runs.execution.attempt import Attempt
from quietwork.runs.replay.messages import Reply
from quietwork.runs.replay.real_time_delay import Work

IDLE_TIMEOUT = 30.0
# Real seconds for a worker to import a task function, and for one to stop when told to.
START_TIMEOUT = 120.0
STOP_GRACE = 0.5


class _WorkerExited(ExecutionFailed):
    """The worker process exited during an attempt."""


class WorkerPool:
    """Executes attempts in worker processes, and reuses idle workers."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._idle: dict[WorkerConnection, Timer] = {}
        self._busy: set[WorkerConnection] = set()

    async def execute(self, address: Address, attempt: Attempt) -> str:
        paths = [*map(str, sys.path)]
        request = CallRequest(address, paths, sys.argv, attempt.run, attempt.claim.arguments)
        while True:
            worker, was_idle = self._take()
            session = _Session(worker, attempt)
            try:
                result, raised = await session.execute(request)
            except BaseException as error:
                worker.kill()
                await worker.exited.wait()
                if isinstance(error, _WorkerExited) and was_idle and not session.has_begun:
                    continue  # The worker died while it was idle, so try another.
                raise
            finally:
                self._busy.discard(worker)
            self._idle[worker] = self._clock.call_later(IDLE_TIMEOUT, partial(self._kill, worker))
            if raised is not None:
                raise raised.error()
            return result

    def kill_all(self) -> list[WorkerConnection]:
        links = [*self._idle, *self._busy]
        for worker in links:
            self._kill(worker)
        return links

    def _take(self) -> tuple[WorkerConnection, bool]:
        if was_idle := bool(self._idle):
            # Take the most recently used, so that surplus workers time out.
            worker, timer = self._idle.popitem()
            timer.cancel()
        else:
            worker = WorkerConnection()
        self._busy.add(worker)
        return worker, was_idle

    def _kill(self, worker: WorkerConnection) -> None:
        if timer := self._idle.pop(worker, None):
            timer.cancel()
        worker.kill()


class _Session:
    """The exchange of messages with a worker during one attempt."""

    def __init__(self, worker: WorkerConnection, attempt: Attempt) -> None:
        self._worker, self._attempt = worker, attempt
        self._answering: dict[int, asyncio.Task[None]] = {}
        self.has_begun = False

    async def execute(self, request: CallRequest) -> tuple[str, PackedException | None]:
        worker, starting = self._worker, Work()
        worker.on_record = self._merge_record
        self._attempt.journal.send = self._reply
        worker.send("call", request)
        try:
            # Make a manual clock wait while the worker starts. Its limit on waiting applies only
            # once the task function has begun.
            self._attempt.clock.track(starting, may_hang=False)
            with self._attempt.timeouts_paused(), waiting_for_runner():
                message = await self._begin()
            starting.finished = True
            return (message if message[0] == "ended" else await self._next())[1:]
        except asyncio.CancelledError:
            worker.send("stop")
            with suppress(TimeoutError, _WorkerExited):
                async with asyncio.timeout(STOP_GRACE if self.has_begun else 0):
                    await self._next()
            raise
        finally:
            worker.on_record, starting.finished = None, True
            self._attempt.journal.send = lambda _: None  # The worker may have another run next.
            for task in self._answering.values():
                task.cancel()

    async def _begin(self) -> tuple[Any, ...]:
        try:
            async with asyncio.timeout(START_TIMEOUT):
                message = await self._next()
        except TimeoutError:
            raise ExecutionFailed(f"its process did not start within {START_TIMEOUT:g} s") from None
        self.has_begun = True
        return message

    async def _next(self) -> tuple[Any, ...]:
        """Serve the worker's requests until its task function has begun or ended."""
        while True:
            match message := await self._worker.inbox.get():
                case ("ask", number, method, arguments):
                    answering = self._answer(number, method, arguments)
                    self._answering[number] = asyncio.create_task(answering)
                case ("journal", method, arguments):
                    getattr(self._attempt.journal, method)(*arguments)
                case ("forget", number):
                    if task := self._answering.pop(number, None):
                        task.cancel()
                case ("exited", description):
                    raise _WorkerExited(f"its process {description}")
                case _:
                    return message

    async def _answer(self, number: int, method: str, arguments: tuple[Any, ...]) -> None:
        try:
            if inspect.isawaitable(value := getattr(self._attempt, method)(*arguments)):
                value = await value
            try:
                self._worker.send("answer", number, value, None)
            except Exception as error:
                raise InvalidInput(f"{method}: cannot be sent to a process: {error}") from None
        except asyncio.CancelledError:
            raise
        except BaseException as error:
            self._worker.send("answer", number, None, PackedException.of(error))
        finally:
            self._answering.pop(number, None)

    def _reply(self, reply: Reply) -> None:
        if reply.kind == "refusal":
            reply = reply._replace(value=PackedException.of(reply.value))
        self._worker.send("reply", reply, self._attempt.stopped_by is not None)

    def _merge_record(self, added: Record) -> None:
        attempt = self._attempt
        with attempt.reporting() as record:
            record.log += [(attempt.clock.now(), text) for _, text in added.log]
            record.sections |= added.sections
            record.progress = added.progress or record.progress
            record.messages += added.messages
            record.tool_calls += added.tool_calls
            record.tokens += added.tokens
        if added.progress is not None:
            attempt.advanced(added.progress)
