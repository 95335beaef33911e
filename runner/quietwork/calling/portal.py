"""Running something async on a thread of its own, for a caller that has no event loop."""

import asyncio
import threading
from collections.abc import Awaitable, Callable, Iterator
from concurrent.futures import Future
from contextlib import AbstractAsyncContextManager, contextmanager
from typing import Any, ParamSpec, TypeVar, overload

from quietwork.calling.loop_watchdog import restarting_loops
from quietwork.calling.threads import start_daemon
from quietwork.errors import NotRunning

P = ParamSpec("P")
T = TypeVar("T")


class Portal:
    """Lets ordinary threads call functions on the runner's event loop."""

    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        self._loop = loop

    @overload
    def call(self, function: Callable[P, Awaitable[T]], *args: P.args, **kwargs: P.kwargs) -> T: ...
    @overload
    def call(self, function: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T: ...
    def call(self, function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        """Call it on the loop, await what it returns, and block until there is a result."""
        return call_on_loop(self._loop, lambda: function(*args, **kwargs))


@contextmanager
def enter_on_thread(manager: AbstractAsyncContextManager[T]) -> Iterator[tuple[T, Portal]]:
    """Enter the manager on a new loop, and leave it when this block ends."""
    entered: Future[T] = Future()
    left: Future[None] = Future()
    leave = asyncio.Event()
    loop = asyncio.new_event_loop()

    async def hold() -> None:
        try:
            async with manager as value:
                entered.set_result(value)
                await leave.wait()
            left.set_result(None)
        except BaseException as error:
            (left if entered.done() else entered).set_exception(error)

    thread = start_daemon(lambda: run_loop(loop, hold()), "quietwork")
    try:
        yield entered.result(), Portal(loop)
    finally:
        if not (left.done() or (entered.done() and entered.exception())):
            loop.call_soon_threadsafe(leave.set)
        thread.join(timeout=5)
    if left.done():
        left.result()


def run_loop(loop: asyncio.AbstractEventLoop, main: Awaitable[T]) -> T:
    """Like `asyncio.run`, but it does not wait for a task that ignores cancellation."""
    asyncio.set_event_loop(loop)
    task = asyncio.ensure_future(main, loop=loop)
    restarting_loops.add(loop)
    try:
        while True:
            try:
                return loop.run_until_complete(task)
            except (SystemExit, KeyboardInterrupt) as error:
                # asyncio lets these stop the loop from any task. Whatever awaits that task gets
                # them too, so start the loop again.
                on_main = threading.current_thread() is threading.main_thread()
                if task.done() or (on_main and isinstance(error, KeyboardInterrupt)):
                    raise
    finally:
        restarting_loops.remove(loop)
        if leftovers := asyncio.all_tasks(loop):
            for task in leftovers:
                task.cancel()
            loop.run_until_complete(asyncio.wait(leftovers, timeout=0.2))
        loop.run_until_complete(loop.shutdown_asyncgens())
        asyncio.set_event_loop(None)
        loop.close()


def call_on_loop(loop: asyncio.AbstractEventLoop, function: Callable[[], Any]) -> Any:
    """Block this thread until the function, and whatever it returns to await, has run there."""
    try:
        here = asyncio.get_running_loop()
    except RuntimeError:
        here = None
    if here is loop:
        raise RuntimeError("this would block the runner's own loop: await the function instead")

    async def invoke() -> Any:
        result = function()
        return await result if isinstance(result, Awaitable) else result

    coroutine, done = invoke(), threading.Event()
    try:
        future = asyncio.run_coroutine_threadsafe(coroutine, loop)
    except RuntimeError:
        coroutine.close()
        raise NotRunning("the runner has shut down") from None
    future.add_done_callback(lambda _: done.set())
    # A loop that closes drops its callbacks silently, so check on it every second.
    while not done.wait(1) and not loop.is_closed():
        pass
    if not future.done() or future.cancelled():
        raise NotRunning("the runner has shut down")
    return future.result()
