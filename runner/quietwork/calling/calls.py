"""Executing the app's functions in a way that lets the runner abandon them.

A task group waits for its children, and the interpreter waits for pool threads, so a function that
ignores cancellation would block either for ever. Each function therefore gets an asyncio task or a
daemon thread to itself, and a supervisor inside the task group watches it.
"""

import asyncio
import contextvars
import dis
import functools
import inspect
import signal
import threading
import types
from collections.abc import Awaitable, Callable, Generator, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeVar, cast

from quietwork.calling.loop_watchdog import LoopWatchdog
from quietwork.calling.mailbox import Mailbox, mailbox_of
from quietwork.calling.thread_pool import THREAD_POOL
from quietwork.calling.threads import start_daemon
from quietwork.clock import Clock, SystemClock
from quietwork.errors import unwrap_group

T = TypeVar("T")

current_call: contextvars.ContextVar["Call | None"] = contextvars.ContextVar("call", default=None)
# True in a coroutine that a thread is blocked on. Cancellation does not reach that thread.
called_from_thread = contextvars.ContextVar("for_a_thread", default=False)


class Call:
    """One execution of a function. It starts at once, and never raises into its supervisor."""

    def __init__(
        self,
        function: Callable[[], Any],
        *,
        threaded: bool,
        task: str,
        run_id: str | None = None,
        shares_thread: bool = False,
    ) -> None:
        self.task, self.run_id = task, run_id
        self.result: Any = None
        self.error: BaseException | None = None
        self.finished = self.interrupted = False
        self.waits = 0
        """How many of its coroutines are waiting on the runner."""
        self._on_end: list[Callable[[], None]] = []
        self._loop = asyncio.get_running_loop()
        context = contextvars.copy_context()
        context.run(current_call.set, self)
        self._task: asyncio.Task[None] | None = None
        self._thread: int | None = None
        self._cancelled = self._abandoned = False
        self._shared_work: Callable[[], None] | None = None
        if threaded:
            work = functools.partial(self._block, function, context, mailbox_of(self._loop))
            self._start_thread(work, shares_thread)
        else:
            self._start(function, context)

    @property
    def is_waiting(self) -> bool:
        return self.waits > 0

    def executes_in(self, task_or_thread: object) -> bool:
        """Whether the function executes in this asyncio task, or in the thread with this id."""
        return task_or_thread is not None and task_or_thread in (self._task, self._thread)

    def cancel(self) -> None:
        """Ask the function to stop. A thread cannot be interrupted, and keeps running."""
        if self._task is not None and not self._cancelled:
            self._task.cancel()
        elif self._shared_work is not None and THREAD_POOL.abandon(self._shared_work, self.run_id):
            self.error = asyncio.CancelledError()
            self._end()
        self._cancelled = True

    def abandon(self) -> None:
        """Drop the coroutine if it ignores one more cancellation, such as `asyncio.run`'s last."""
        self._abandoned = True
        self.cancel()

    def when_ended(self, callback: Callable[[], None]) -> None:
        if self.finished:
            callback()
        else:
            self._on_end.append(callback)

    async def ended(self) -> None:
        if not self.finished:
            done = self._loop.create_future()
            self._on_end.append(lambda: None if done.done() else done.set_result(None))
            await done

    def _start_thread(self, work: Callable[[], None], shared: bool) -> None:
        try:
            if shared:
                THREAD_POOL.start(work, self.run_id)
                self._shared_work = work
            elif self.run_id is not None:
                THREAD_POOL.start_now(work)
            else:
                start_daemon(work, f"quietwork-{self.task}")
        except RuntimeError as error:  # The process has run out of threads.
            self.error = error
            self._loop.call_soon(self._end)

    def _start(self, function: Callable[[], Any], context: contextvars.Context) -> None:
        self._task = self._loop.create_task(self._await(function), context=context)
        self._task.add_done_callback(self._end)

    async def _await(self, function: Callable[[], Any]) -> None:
        try:
            self.result = await self._drive(function())
        except BaseException as error:  # Even sys.exit() must not stop the loop.
            self.error = error
            self.interrupted = _is_ctrl_c(unwrap_group(error))
        # End the call now, one turn of the loop before its callback would.
        if self._task is not None:
            self._task.remove_done_callback(self._end)
        self._end()

    @types.coroutine
    def _drive(self, awaitable: Awaitable[T]) -> Generator[Any, Any, T]:
        """A plain `await`, except that it stops driving an awaitable that has been abandoned."""
        steps = awaitable.__await__()
        thrown: BaseException | None = None
        while True:
            try:
                waiting_on = steps.send(None) if thrown is None else steps.throw(thrown)
            except StopIteration as stop:
                return cast("T", stop.value)
            if self._abandoned and isinstance(thrown, asyncio.CancelledError):
                raise thrown
            try:
                thrown = None
                yield waiting_on
            except BaseException as error:
                thrown = error

    def _block(
        self, function: Callable[[], Any], context: contextvars.Context, mailbox: Mailbox
    ) -> None:
        self._thread = threading.get_ident()
        try:
            self.result = context.run(function)
        except BaseException as error:
            self.error = error
        self._thread = None  # It goes back to the pool.
        mailbox.post(functools.partial(self._returned, context))

    def _returned(self, context: contextvars.Context) -> None:
        # A lambda or a plain decorator around an async function hands back its coroutine.
        if inspect.iscoroutine(coroutine := self.result):
            self.result = None
            if not self._cancelled:
                self._start(lambda: coroutine, context)
                return
            coroutine.close()
            self.error = asyncio.CancelledError()
        self._end()

    def _end(self, task: asyncio.Task[None] | None = None) -> None:
        if task is not None and task.cancelled():
            self.error = asyncio.CancelledError()
        # The task refers to the context, which refers to this call. Break that cycle, as collecting
        # it is slow.
        self.finished, self._task, self._shared_work = True, None, None
        callbacks, self._on_end = self._on_end, []
        for callback in callbacks:
            callback()


class ActiveCalls:
    """A runner's unfinished calls, so that its shutdown can name those that it abandons."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self.on_interrupt: Callable[[], None] = lambda: None
        """Called when Ctrl-C has been raised inside a call."""
        self._unfinished: set[Call] = set()
        self.watchdog = LoopWatchdog(lambda: bool(self._unfinished))

    def open(self) -> None:
        """Forget the calls that were abandoned at the last shutdown."""
        self._unfinished.clear()
        self.watchdog.loop, self.watchdog.expected = asyncio.get_running_loop(), None

    def start(
        self, function: Callable[[], Any], *, threaded: bool, task: str, run_id: str | None = None
    ) -> Call:
        call = Call(function, threaded=threaded, task=task, run_id=run_id)
        self._unfinished.add(call)
        call.when_ended(functools.partial(self._ended, call))
        self._clock.track(call, may_hang=True)
        self.watchdog.ping()
        return call

    def _ended(self, call: Call) -> None:
        self._unfinished.discard(call)
        if call.interrupted:
            self.on_interrupt()

    async def wait(self, seconds: float) -> list[str]:
        """Wait this many real seconds for the calls to end. Name the tasks of those that do not."""
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                while self._unfinished:
                    await next(iter(self._unfinished)).ended()
        for call in self._unfinished:
            call.abandon()
        return sorted({call.task for call in self._unfinished})


def _is_ctrl_c(error: BaseException) -> bool:
    """Tell a real Ctrl-C from a `raise KeyboardInterrupt`, which is an ordinary failure."""
    if not isinstance(error, KeyboardInterrupt) or (last := error.__traceback__) is None:
        return False
    while last.tb_next is not None:
        last = last.tb_next
    code = last.tb_frame.f_code
    handler = signal.getsignal(signal.SIGINT)
    is_handler = code is getattr(getattr(handler, "func", handler), "__code__", None)
    return is_handler or dis.opname[code.co_code[last.tb_lasti]] != "RAISE_VARARGS"


def needs_thread(function: Callable[..., Any]) -> bool:
    # Much quicker than `inspect`.
    if type(function) is types.FunctionType and not function.__dict__:
        return not function.__code__.co_flags & inspect.CO_COROUTINE
    return not (
        inspect.iscoroutinefunction(function)
        or inspect.iscoroutinefunction(type(function).__call__)
    )


async def run_in_thread(function: Callable[[], T], clock: Clock | None = None) -> T:
    """Do blocking work on a daemon thread. If the caller is cancelled, the thread keeps running."""
    call = Call(function, threaded=True, task="io")
    (clock or SystemClock()).track(call, may_hang=False)
    await call.ended()
    if call.error is not None:
        raise call.error
    return cast("T", call.result)


@contextmanager
def waiting_for_runner() -> Iterator[None]:
    """Mark the calling function as waiting for the runner, so that a manual clock may advance."""
    call = current_call.get()
    if call is not None:
        call.waits += 1
    try:
        yield
    finally:
        if call is not None:
            call.waits -= 1
