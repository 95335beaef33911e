"""What a body is handed: its run, and the means to report on it."""

import asyncio
import contextvars
import threading
from collections.abc import Awaitable, Callable, Coroutine
from contextlib import AbstractContextManager
from functools import cached_property, partial
from typing import Any, NoReturn, ParamSpec, Protocol, TypeVar, overload

from quietwork.bodies.calls import Call, current_call, for_a_thread, needs_thread
from quietwork.bodies.portal import call_on_loop
from quietwork.bodies.results import reader_for
from quietwork.bodies.signature import dump_arguments
from quietwork.checks import LARGEST_JSON, check_count, check_name, to_json
from quietwork.clock import Clock
from quietwork.durations import Duration, parse_duration
from quietwork.errors import InvalidInput, LimitReached, Unfit, storable
from quietwork.health import Progress
from quietwork.runs.claims import Record
from quietwork.runs.execution.journal import Steps, Yielded
from quietwork.runs.handles import Handle, Task
from quietwork.runs.model import LONGEST_LOG_ENTRY, Run

P = ParamSpec("P")
T = TypeVar("T")

MOST_SECTIONS = 100

# The context whose step is being executed, and that step's key.
_inside = contextvars.ContextVar[tuple[object, str]]("inside", default=(None, ""))


class Backing(Protocol):
    """The attempt, or in another process its stand-in."""

    run: Run
    clock: Clock
    loop: asyncio.AbstractEventLoop
    call: Call | None
    stopped_by: str | None
    warned: bool

    @property
    def steps(self) -> Steps: ...
    def settings(self) -> dict[str, Any]: ...
    def warn(self) -> bool: ...
    def executes_in(self, strand: object) -> bool: ...
    def reporting(self) -> AbstractContextManager[Record]: ...
    def advanced(self, progress: Progress) -> None: ...
    def take_corrections(self) -> list[str]: ...
    async def next_correction(self, seconds: float | None) -> str | None: ...
    async def sleep(self, seconds: float) -> None: ...


class RunContext:
    """The plain methods never block, and work from a plain `def` body as well."""

    def __init__(self, attempt: Backing) -> None:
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
        self._errand: object = None
        """The task in which the body's own thread last had something awaited."""

    @cached_property
    def settings(self) -> dict[str, Any]:
        """The runner's settings, with this run's merged over them."""
        return self._attempt.settings()

    @property
    def cancelled(self) -> bool:
        """Whether the runner wants this body to stop. A thread has no other way to learn it."""
        return self._attempt.warn()

    def log(self, text: str) -> None:
        entry = self._attempt.clock.now(), storable(str(text)[:LONGEST_LOG_ENTRY])
        with self._attempt.reporting() as record:
            record.log.append(entry)

    def progress(self, done: int, total: int | None = None, message: str = "") -> None:
        progress = Progress(
            check_count(done, "done", least=0),
            None if total is None else check_count(total, "total", least=0),
            storable(str(message)[:200]),
        )
        with self._attempt.reporting() as record:
            record.progress = progress
        self._attempt.advanced(progress)

    def section(self, name: str, text: str) -> None:
        """Set a named part of the record, such as a summary, in place of its earlier text."""
        check_name(name, "name")
        if len((text := storable(str(text))).encode()) > LARGEST_JSON:
            raise InvalidInput(f'text: the section "{name}" is past the limit of 1 MB')
        if name not in self._sections and len(self._sections) >= MOST_SECTIONS:
            raise LimitReached(f"a run has at most {MOST_SECTIONS} sections")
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
        raise Yielded(check_name(cause, "cause"))

    def corrections(self) -> list[str]:
        """The corrections that this attempt has not seen yet, oldest first."""
        return self._attempt.take_corrections()

    async def wait_for_correction(self, timeout: Duration | None = None) -> str | None:
        """The next correction, or None after `timeout` of awake time."""
        limit = None if timeout is None else parse_duration(timeout, "timeout").total_seconds()
        return await self._attempt.next_correction(limit)

    async def sleep(self, duration: Duration) -> None:
        """Sleep in awake time, on the runner's clock."""
        await self._attempt.sleep(parse_duration(duration).total_seconds())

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
        if not callable(function):
            raise InvalidInput(
                f'step "{name}": expected a function and its arguments, got a'
                f" {type(function).__name__}. Pass it without calling it."
            )
        return self._step(name, function, partial(function, *args, **kwargs))

    def spawn(
        self, task: Task[P, T], /, *args: P.args, **kwargs: P.kwargs
    ) -> Coroutine[Any, Any, Handle[T]]:
        """Submit a child, once in all attempts. It is cancelled with this run."""
        self._check_loop("spawn")
        if not isinstance(task, Task):
            raise InvalidInput(f"task: expected what `runner.task` returned, got {task!r}")
        caller = asyncio.current_task()
        in_order = caller is not None and (
            caller is self._errand or self._attempt.executes_in(caller)
        )
        return self._spawn(task, dump_arguments(task._signature.named(args, kwargs)), in_order)

    def defer(self, duration: Duration) -> Coroutine[Any, Any, None]:
        """End this attempt at no cost. After so much wall time the next begins, and passes here."""
        self._check_loop("defer")
        return self._attempt.steps.defer(self._enclosing(), duration)

    def call(self, function: Callable[P, Awaitable[T]], *args: P.args, **kwargs: P.kwargs) -> T:
        """From a plain `def` body, await something on the runner's loop and return its result."""
        thread = threading.get_ident()

        def invoke() -> Awaitable[T]:
            if self._attempt.executes_in(thread):
                self._errand = asyncio.current_task()
            current_call.set(self._attempt.call)  # A thread of the body's own does not have it.
            for_a_thread.set(True)
            return function(*args, **kwargs)

        result: T = call_on_loop(self._attempt.loop, invoke)
        return result

    def _check_loop(self, method: str) -> None:
        """A plain body would drop the coroutine, and with it the work."""
        if asyncio._get_running_loop() is not self._attempt.loop:
            raise InvalidInput(f"In a plain `def`, write run.call(run.{method}, …).")

    def _enclosing(self) -> str:
        context, key = _inside.get()
        return key if context is self else ""

    async def _spawn(self, task: Task[P, T], arguments: str, in_order: bool) -> Handle[T]:
        steps = self._attempt.steps
        child = await steps.spawn(self._enclosing(), task.name, arguments, task._options, in_order)
        return Handle(child, task.body, steps.outcome)

    async def _step(self, name: str, function: Callable[..., Any], work: Callable[[], Any]) -> Any:
        attempt, what = self._attempt, f'the result of step "{name}"'
        key, text = await attempt.steps.recall(self._enclosing(), name)
        read = reader_for(function, what)
        if text is not None:
            return read(text)
        token, stop = _inside.set((self, key)), None
        try:
            if needs_thread(function):
                result, stop = await self._on_a_thread(work)
            else:
                result = await work()
        finally:
            _inside.reset(token)
        if attempt.warned:  # It may have done half its work.
            raise stop or Yielded("stopped")
        try:
            text = to_json(result, what)
        except InvalidInput as error:
            raise Unfit(str(error)) from None
        result = read(text)  # So that every attempt goes on with the same value.
        await attempt.steps.keep(key, name, text)
        if stop is not None:
            raise stop
        return result

    async def _on_a_thread(self, work: Callable[[], Any]) -> tuple[Any, BaseException | None]:
        """If the runner stops the body, the thread is seen out, so that its work is not lost."""
        call = Call(work, threaded=True, task=self.task, run_id=self.id, shares_thread=True)
        stop = None
        try:
            await call.ended()
        except asyncio.CancelledError as error:
            call.cancel()
            if self._attempt.stopped_by is None:
                raise
            stop = error
            await call.ended()
        if call.error is not None:
            raise stop or call.error
        return call.result, stop
