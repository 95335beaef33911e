"""The life of a process that serves: the host's code, the ready line, and every way to stop."""

import asyncio
import gc
import inspect
import logging
import os
import pkgutil
import signal
import sys
import threading
import traceback
from collections.abc import Callable
from contextlib import AbstractAsyncContextManager, redirect_stdout, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import quietwork
from quietwork import InvalidInput

if TYPE_CHECKING:
    from quietwork_server.ipc_server import IpcServer

log = logging.getLogger("quietwork.cli")

# Seconds. Past this, something has blocked the loop, and the next open recovers as from a crash.
LONGEST_SHUTDOWN = 4.8
# Objects. Each gRPC call leaves a cycle, and at a command's threshold megabytes of them pile up.
COLLECT_AFTER = 5000


class Stopper:
    """Made before anything heavy loads, so that a signal during the launch is heard."""

    def __init__(self, *, with_parent: bool) -> None:
        self._stopping = False
        self._stop: Callable[[], object] | None = None
        for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK"):
            number = getattr(signal, name, None)
            if number and (name != "SIGHUP" or signal.getsignal(number) != signal.SIG_IGN):
                signal.signal(number, lambda *_: self.request())
        if with_parent:
            threading.Thread(target=self._follow_parent, args=(_own_stdin(),), daemon=True).start()

    def request(self) -> None:
        if not self._stopping:
            self._stopping = True
            self._leave_in_time()
            if self._stop is not None:
                with suppress(RuntimeError):  # The loop has closed already.
                    self._stop()

    def serve(self, opening: AbstractAsyncContextManager[tuple[object, "IpcServer"]]) -> None:
        from quietwork.extension import run_loop
        from quietwork_server.logs import log_stream, logging_to, take_over_logging

        loop, stdout = asyncio.new_event_loop(), sys.stdout

        async def main() -> None:
            async with opening as (_, server):
                self._stop = lambda: loop.call_soon_threadsafe(server.stop_requested.set)
                with suppress(OSError):
                    print(server.endpoint.to_json(), file=stdout, flush=True)
                gc.set_threshold(COLLECT_AFTER)
                log.info("serving at %s", server.endpoint.address)
                if not self._stopping:
                    await server.stop_requested.wait()
                self.request()
            log.info("stopped")

        take_over_logging()
        # A signal may land on another thread, and then only this wakes the loop to handle it.
        with suppress(NotImplementedError):
            loop.add_signal_handler(signal.SIGTERM, self.request)
        # Stdout is the ready line's alone, whatever the host's code prints.
        with logging_to(log_stream()), redirect_stdout(sys.stderr):
            run_loop(loop, main())

    def _follow_parent(self, pipe: int) -> None:
        with suppress(OSError):
            while os.read(pipe, 4096):
                pass
        self.request()

    def _leave_in_time(self) -> None:
        timer = threading.Timer(LONGEST_SHUTDOWN, os._exit, (0,))
        timer.daemon = True
        timer.start()


def _own_stdin() -> int:
    """On Windows, a library that looks at stdin as it loads would wait behind our read of it."""
    try:
        pipe = os.dup(0)
    except OSError:
        return -1
    with open(os.devnull, "rb") as nothing:
        os.dup2(nothing.fileno(), 0)
    return pipe


def load(reference: str, option: str) -> Any:
    """Import `module:attribute`, from the current folder as well as from what is installed."""
    if reference.count(":") != 1:
        raise InvalidInput(
            f'{option}: expected MODULE:NAME, such as "app:setup", got "{reference}"'
        )
    sys.path.insert(0, str(Path.cwd()))
    try:
        with redirect_stdout(sys.stderr):
            return pkgutil.resolve_name(reference)
    except Exception as error:
        raise InvalidInput(f"{option}: {reference} cannot be loaded: {_located(error)}") from None


def guarded(function: Any, reference: str) -> Callable[[Any], Any]:
    if not callable(function):
        raise InvalidInput(f"--app: {reference} is not a function")

    async def call(workspace: Any) -> None:
        try:
            if inspect.isawaitable(result := function(workspace)):
                await result
        except Exception as error:
            raise InvalidInput(f"--app: {reference} raised {_located(error)}") from None

    return call


def _located(error: Exception) -> str:
    """The error, and the last line of the host's own code that it passed through."""
    # As a prefix, the library's folder also matches Quietwork's other packages.
    ours = (*quietwork.__path__, str(Path(os.__file__).parent), "<")
    frames = [
        f for f in traceback.extract_tb(error.__traceback__) if not f.filename.startswith(ours)
    ]
    where = f" ({frames[-1].filename}, line {frames[-1].lineno})" if frames else ""
    return f"{type(error).__name__}: {error}{where}"
