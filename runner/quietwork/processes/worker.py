"""The worker process.

Synchronous task functions run on the main thread. A second thread runs an event loop, and a third
reads the runner's messages.
"""

import asyncio
import inspect
import itertools
import os
import pickle
import queue
import signal
import sys
import threading
from collections.abc import Awaitable, Callable, Iterator
from concurrent.futures import Future, InvalidStateError
from contextlib import contextmanager, suppress
from functools import cache, partial
from pathlib import Path
from typing import Any, NoReturn, cast

from quietwork.calling.calls import Call
from quietwork.calling.portal import run_loop
from quietwork.calling.return_types import result_text
from quietwork.calling.signature import Signature
from quietwork.clock import Clock, SystemClock
from quietwork.errors import NotRunning
from quietwork.health import Progress
from quietwork.processes.importing import Address, import_function
from quietwork.processes.messages import CallRequest, PackedException, messages_from
from quietwork.processes.process_group import kill_descendants
from quietwork.processes.stdio import take_pipes
from quietwork.runs.claims import Record
from quietwork.runs.execution.context import RunContext
from quietwork.runs.model import Run
from quietwork.runs.replay.client import StepClient
from quietwork.runs.replay.messages import EndAttempt, JournalPort, Reply

_FORKED = (
    "a process forked by the task function cannot make this call on its run."
    " Make the call before the fork, and pass the result to the process."
)


class RunnerConnection:
    """The worker's pipes to the runner.

    They are moved off standard input and output, so that a task function can print.
    """

    def __init__(self) -> None:
        self.incoming, self._outgoing = take_pipes()
        self._lock, self._numbers = threading.Lock(), itertools.count()
        self.pending: dict[int, Future[Any]] = {}
        self._pid = os.getpid()

    @property
    def is_forked(self) -> bool:
        """Whether this is a fork of the worker, which has no thread to read replies."""
        return os.getpid() != self._pid

    def send(self, *message: Any) -> None:
        data = pickle.dumps(message)
        with self._lock, suppress(OSError):
            self._outgoing.write(data)
            self._outgoing.flush()

    def ask(self, method: str, *arguments: Any) -> Future[Any]:
        if self.is_forked:
            raise NotRunning(_FORKED)
        number, answer = next(self._numbers), Future[Any]()

        def forget(_: object) -> None:
            del self.pending[number]
            if answer.cancelled():
                self.send("forget", number)

        self.pending[number] = answer
        answer.add_done_callback(forget)
        self.send("ask", number, method, arguments)
        return answer


class _RemoteJournal:
    """A proxy for the run's journal, which forwards each method call to the runner."""

    def __init__(self, connection: RunnerConnection, remote: "RemoteAttempt") -> None:
        self._connection, self._remote = connection, remote

    def __getattr__(self, method: str) -> Callable[..., None]:
        def send(*arguments: Any) -> None:
            if self._connection.is_forked:
                raise NotRunning(_FORKED)
            # A thread left over from this attempt must not affect the next one.
            if not self._remote.has_ended:
                self._connection.send("journal", method, arguments)
            elif method == "request":
                self._remote.steps.receive(Reply(arguments[0].number, "ended"))

        return send


class RemoteAttempt:
    """The worker's proxy for the runner's `Attempt`."""

    def __init__(
        self, connection: RunnerConnection, run: Run, loop: asyncio.AbstractEventLoop
    ) -> None:
        self._connection, self.run, self.loop = connection, run, loop
        self.clock: Clock = SystemClock()
        self.call: Call | None = None
        self.stopped_by: str | None = None
        self.was_told_to_stop = self.has_ended = False
        self._stopped = asyncio.Event()
        self._task: asyncio.Task[Any] | None = None
        self._is_interrupted = False
        self.steps = StepClient(self, cast("JournalPort", _RemoteJournal(connection, self)))

    def receive(self, reply: Reply, is_stopped: bool) -> None:
        if reply.kind == "refusal":
            reply = reply._replace(value=reply.value.error())
        if is_stopped:
            self.stopped_by = "runner"
        self.loop.call_soon_threadsafe(self.steps.receive, reply)

    def interrupt(self) -> None:
        if self._task is not None and not self._is_interrupted:
            self._task.cancel()
        self._is_interrupted = True

    def stop(self) -> None:
        self.stopped_by = "runner"
        self.loop.call_soon_threadsafe(self._stop)

    def finish(self, awaitable: Awaitable[Any]) -> Any:
        """Run an async task function on the worker's loop, and block until it returns."""
        ended: Future[Any] = Future()

        async def finish() -> None:
            self._task = asyncio.current_task()
            try:
                ended.set_result(await awaitable)
            except BaseException as error:
                ended.set_exception(error)

        asyncio.run_coroutine_threadsafe(finish(), self.loop)
        return ended.result()

    def should_stop(self) -> bool:
        self.was_told_to_stop = self.stopped_by is not None
        return self.was_told_to_stop

    def executes_in(self, task_or_thread: object) -> bool:
        return task_or_thread is not None and task_or_thread in (
            self._task,
            threading.main_thread().ident,
        )

    @contextmanager
    def reporting(self) -> Iterator[Record]:
        yield (record := Record())
        if not self.has_ended:
            self._connection.send("record", record)

    def advanced(self, progress: Progress) -> None:
        """Do nothing: the runner reads the progress from the record that `reporting` sends."""

    def settings(self) -> dict[str, Any]:
        return dict(self._ask("settings").result())

    def take_corrections(self, inside: str) -> list[str]:
        return list(self._ask("take_corrections", inside).result())

    async def next_correction(self, inside: str, seconds: float | None) -> str | None:
        text: str | None = await self._await("next_correction", inside, seconds)
        return text

    async def sleep(self, seconds: float) -> None:
        await self._until_stopped("sleep", seconds)

    def _ask(self, method: str, *arguments: Any) -> Future[Any]:
        if self.has_ended:  # A thread left over from this attempt must not affect the next one.
            raise EndAttempt("stopped")
        return self._connection.ask(method, *arguments)

    def _await(self, method: str, *arguments: Any) -> asyncio.Future[Any]:
        return asyncio.wrap_future(self._ask(method, *arguments))

    async def _until_stopped(self, method: str, *arguments: Any) -> Any:
        """Await the runner's answer, or raise `EndAttempt` if the attempt is stopped first.

        A synchronous task function cannot be cancelled, so this is how its wait ends.
        """
        answer, stopped = self._await(method, *arguments), asyncio.create_task(self._stopped.wait())
        try:
            await asyncio.wait([answer, stopped], return_when=asyncio.FIRST_COMPLETED)
            if not answer.done():
                raise EndAttempt("stopped")
            return answer.result()
        finally:
            answer.cancel()
            stopped.cancel()

    def _stop(self) -> None:
        self.interrupt()
        self._stopped.set()


def _ignore_logout_signals() -> None:
    """Ignore SIGTERM and SIGHUP. The app gets them too, requeues the run and ends this worker."""
    if sys.platform != "win32":
        for number in (signal.SIGTERM, signal.SIGHUP):
            # Not `SIG_IGN`, which programs started by a task function would inherit.
            before = signal.signal(number, lambda *_: None)
            os.register_at_fork(after_in_child=partial(signal.signal, number, before))


def main() -> NoReturn:
    _ignore_logout_signals()
    connection, loop = RunnerConnection(), asyncio.new_event_loop()
    requests: queue.SimpleQueue[tuple[CallRequest, RemoteAttempt]] = queue.SimpleQueue()
    threading.Thread(target=run_loop, args=(loop, loop.create_future()), daemon=True).start()
    threading.Thread(target=_listen, args=(connection, loop, requests), daemon=True).start()
    connection.send("hello", os.getpid())
    while True:
        request, remote = requests.get()
        result, raised, status = "null", None, 0
        try:
            result = _execute(connection, request, remote)
        except BaseException as error:
            if not connection.is_forked:
                remote.steps.blame(error)
            raised, status = PackedException.of(error), _exit_status(error)
        remote.has_ended = True
        for stream in (sys.stdout, sys.stderr):
            with suppress(AttributeError, OSError, ValueError):
                stream.flush()
        if connection.is_forked:  # Otherwise the runner would take this result for the next run's.
            os._exit(status)
        connection.send("ended", result, raised)


def _exit_status(error: BaseException) -> int:
    code = (error.code or 0) if isinstance(error, SystemExit) else 1
    return code & 0xFF if isinstance(code, int) else 1


def _execute(connection: RunnerConnection, request: CallRequest, remote: RemoteAttempt) -> str:
    sys.path[:], sys.argv[:] = request.path, request.argv
    with suppress(OSError):  # An earlier task function may have changed the directory.
        os.chdir(_initial_directory())
    function, signature = _load_function(request.address, request.run.task)
    work = signature.bind(function, RunContext(remote), request.arguments)
    connection.send("begun")
    result = work()
    return result_text(function, remote.finish(result) if inspect.iscoroutine(result) else result)


@cache
def _initial_directory() -> str:
    return str(Path.cwd())


@cache
def _load_function(address: Address, task: str) -> tuple[Any, Signature]:
    function = import_function(address)
    return function, Signature(task, function)


def _listen(
    connection: RunnerConnection,
    loop: asyncio.AbstractEventLoop,
    requests: queue.SimpleQueue[tuple[CallRequest, RemoteAttempt]],
) -> NoReturn:
    try:
        for message in messages_from(connection.incoming):
            match message:
                case ("call", request):
                    requests.put((request, remote := RemoteAttempt(connection, request.run, loop)))
                case ("reply", reply, is_stopped):
                    remote.receive(reply, is_stopped)
                case ("stop",):
                    remote.stop()
                case ("answer", number, value, raised):
                    with suppress(KeyError, InvalidStateError):  # The request was cancelled.
                        if raised is None:
                            connection.pending[number].set_result(value)
                        else:
                            connection.pending[number].set_exception(raised.error())
    finally:  # The app has exited.
        kill_descendants(os.getpid())
        if sys.platform != "win32":
            os.killpg(0, signal.SIGKILL)
        os._exit(1)
