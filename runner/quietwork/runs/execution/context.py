"""`RunContext`, which a task function receives as its first argument."""

import asyncio
import threading
from collections.abc import Awaitable, Callable, Coroutine
from contextlib import AbstractContextManager
from functools import cached_property
from typing import Any, NoReturn, ParamSpec, Protocol, TypeVar, overload

from quietwork.calling.calls import called_from_thread, current_call
from quietwork.calling.portal import call_on_loop
from quietwork.calling.thread_pool import THREAD_POOL
from quietwork.checks import MAX_JSON_BYTES, check_count, check_name
from quietwork.durations import Duration, parse_duration, parse_limit
from quietwork.errors import InvalidInput, LimitReached, escape_surrogates
from quietwork.health import Progress
from quietwork.retry import Retry, check_retry
from quietwork.runs.claims import Record
from quietwork.runs.handles import ChildHandle, Handle, Task
from quietwork.runs.model import MAX_LOG_ENTRY_LENGTH
from quietwork.runs.replay.client import StepClient, StepHost
from quietwork.runs.replay.messages import EndAttempt
from quietwork.runs.replay.step_options import StepOptions

P = ParamSpec("P")
T = TypeVar("T")

MAX_SECTIONS = 100


class AttemptInterface(StepHost, Protocol):
    """What a `RunContext` needs of its `Attempt`, or of the attempt's proxy in a worker process."""

    loop: asyncio.AbstractEventLoop

    @property
    def steps(self) -> StepClient: ...
    def settings(self) -> dict[str, Any]: ...
    def should_stop(self) -> bool: ...
    def reporting(self) -> AbstractContextManager[Record]: ...
    def advanced(self, progress: Progress) -> None: ...
    def take_corrections(self, inside: str) -> list[str]: ...
    async def next_correction(self, inside: str, seconds: float | None) -> str | None: ...
    async def sleep(self, seconds: float) -> None: ...


class Steps:
    """What `run.using` returns."""

    _attempt: AttemptInterface
    _options = StepOptions()

    @overload
    def step(
        self, name: str, function: Callable[P, Awaitable[T]], /, *args: P.args, **kwargs: P.kwargs
    ) -> Coroutine[Any, Any, T]: ...
    @overload
    def step(
        self, name: str, function: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs
    ) -> Coroutine[Any, Any, T]: ...
    def step(
        self, name: str, function: Callable[..., Any], /, *args: Any, **kwargs: Any
    ) -> Coroutine[Any, Any, Any]:
        """Call the function and store its result. A later attempt gets that back instead."""
        self._check_loop("step")
        if not isinstance(name, str):
            check_name(name, "name")
        if not callable(function):
            raise InvalidInput(
                f'step "{name}": expected a function and its arguments, got a'
                f" {type(function).__name__}. Pass it without calling it."
            )
        return self._attempt.steps.step(name, function, args, kwargs, self._options)

    def _check_loop(self, method: str) -> None:
        """A plain function would drop the coroutine without awaiting it, and lose the work."""
        if asyncio._get_running_loop() is not self._attempt.loop:
            raise InvalidInput(f"In a plain `def`, write run.call(run.{method}, …).")


class RunContext(Steps):
    """The methods that are not async never block, and also work in a plain `def` function."""

    def __init__(self, attempt: AttemptInterface) -> None:
        self._attempt = attempt
        run = attempt.run
        self.id = run.id
        self.task = run.task
        self.attempt = run.attempts
        self.reason = run.reason
        self.schedule = run.schedule
        self.slot = run.slot
        self.missed = run.missed
        self.group = run.group
        self._sections = set(run.sections)

    @cached_property
    def settings(self) -> dict[str, Any]:
        """The runner's settings, with this run's merged over them."""
        return self._attempt.settings()

    @property
    def cancelled(self) -> bool:
        """Whether the runner wants this function to stop. A thread has no other way to learn it."""
        return self._attempt.should_stop()

    def log(self, text: str) -> None:
        entry = self._attempt.clock.now(), escape_surrogates(str(text)[:MAX_LOG_ENTRY_LENGTH])
        with self._attempt.reporting() as record:
            record.log.append(entry)

    def progress(self, done: int, total: int | None = None, message: str = "") -> None:
        progress = Progress(
            check_count(done, "done", least=0),
            None if total is None else check_count(total, "total", least=0),
            escape_surrogates(str(message)[:200]),
        )
        with self._attempt.reporting() as record:
            record.progress = progress
        self._attempt.advanced(progress)

    def section(self, name: str, text: str) -> None:
        """Set a named part of the record, such as a summary, in place of its earlier text."""
        check_name(name, "name")
        if len((text := escape_surrogates(str(text))).encode()) > MAX_JSON_BYTES:
            raise InvalidInput(f'text: the section "{name}" is past the limit of 1 MB')
        if name not in self._sections and len(self._sections) >= MAX_SECTIONS:
            raise LimitReached(f"a run has at most {MAX_SECTIONS} sections")
        self._sections.add(name)
        with self._attempt.reporting() as record:
            record.sections[name] = text

    def count(self, *, messages: int = 0, tool_calls: int = 0, tokens: int = 0) -> None:
        """Add to the run's totals."""
        for name, value in (("messages", messages), ("tool_calls", tool_calls), ("tokens", tokens)):
            check_count(value, name, least=0, most=2**40)
        with self._attempt.reporting() as record:
            record.messages += messages
            record.tool_calls += tool_calls
            record.tokens += tokens

    def skip(self, cause: str = "no_work") -> NoReturn:
        """End the run as `skipped`."""
        raise EndAttempt(check_name(cause, "cause"))

    def corrections(self) -> list[str]:
        """The corrections that neither this attempt nor a stored step has seen, oldest first."""
        return self._attempt.take_corrections(self._attempt.steps.enclosing())

    async def wait_for_correction(self, timeout: Duration | None = None) -> str | None:
        """The next correction, or None after `timeout` of awake time."""
        limit = None if timeout is None else parse_duration(timeout, "timeout").total_seconds()
        return await self._attempt.next_correction(self._attempt.steps.enclosing(), limit)

    async def sleep(self, duration: Duration) -> None:
        """Sleep in awake time, on the runner's clock."""
        await self._attempt.sleep(parse_duration(duration).total_seconds())

    def using(self, *, retry: Retry | None = None, timeout: Duration | None = None) -> Steps:
        """Give a step its own retries, and a time limit for each try: `run.using(…).step(…)`."""
        steps, retry = Steps(), None if retry is None else check_retry(retry)
        steps._attempt = self._attempt
        steps._options = StepOptions(retry, parse_limit(timeout, "timeout"))
        return steps

    @overload
    def receive(
        self, name: str, type: type[T], timeout: Duration | None = None
    ) -> Coroutine[Any, Any, T]: ...
    @overload
    def receive(
        self, name: str, type: Any, timeout: Duration | None = None
    ) -> Coroutine[Any, Any, Any]: ...
    def receive(
        self, name: str, type: Any, timeout: Duration | None = None
    ) -> Coroutine[Any, Any, Any]:
        """Wait for a message from `runs.send`, even across a quit, and store it as a step.

        Raises `TimeoutError` after `timeout` of wall time.
        """
        self._check_loop("receive")
        limit = None if timeout in (None, "never") else parse_duration(timeout or 0, "timeout")
        return self._attempt.steps.receive_message(check_name(name, "name"), type, limit)

    def spawn(
        self, task: Task[P, T], /, *args: P.args, **kwargs: P.kwargs
    ) -> Coroutine[Any, Any, Handle[T]]:
        """Submit a child, once in all attempts. It is cancelled with this run."""
        self._check_loop("spawn")
        if not isinstance(task, Task):
            raise InvalidInput(f"task: expected what `runner.task` returned, got {task!r}")
        arguments = task._signature.named(args, kwargs)
        return self._spawn(task, arguments, task._signature.dump(arguments))

    def defer(self, duration: Duration) -> Coroutine[Any, Any, None]:
        """Wait this much wall time, even across a quit. Meanwhile the run is queued again."""
        self._check_loop("defer")
        return self._attempt.steps.defer(parse_duration(duration))

    def call(self, function: Callable[P, Awaitable[T]], *args: P.args, **kwargs: P.kwargs) -> T:
        """From a plain `def`, await something on the runner's loop and return its result."""
        thread = threading.get_ident()

        def invoke() -> Awaitable[T]:
            if self._attempt.executes_in(thread):
                self._attempt.steps.thread_call_task = asyncio.current_task()
            # A thread that the function started does not inherit this.
            current_call.set(self._attempt.call)
            called_from_thread.set(True)
            return function(*args, **kwargs)

        with THREAD_POOL.blocked():
            result: T = call_on_loop(self._attempt.loop, invoke)
        return result

    async def _spawn(self, task: Task[P, T], arguments: dict[str, Any], text: str) -> Handle[T]:
        steps = self._attempt.steps
        child = await steps.spawn(task.name, arguments, text, task._options)
        return ChildHandle(child, task.function, steps.outcome)
