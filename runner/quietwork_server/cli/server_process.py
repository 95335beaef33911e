"""Runs `serve` and `worker`: loads the host's code, prints the endpoint, and handles shutdown."""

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

# Seconds. A shutdown that takes longer means that something has blocked the event loop. The process
# then exits at once, and the next start recovers as it would from a crash.
SHUTDOWN_TIMEOUT = 4.8
# Allocations between garbage collections. Each gRPC call leaves a reference cycle, and at the
# higher threshold that other commands use, megabytes of them would pile up.
GC_THRESHOLD = 5000


class ServerProcess:
    """Runs a server until a signal, a Shutdown call or the parent's exit stops it.

    Create it before any slow import, so that a signal during startup is handled.
    """

    def __init__(self, *, with_parent: bool) -> None:
        self._stopping = False
        self._stop: Callable[[], object] | None = None
        for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK"):
            number = getattr(signal, name, None)
            if number and (name != "SIGHUP" or signal.getsignal(number) != signal.SIG_IGN):
                signal.signal(number, lambda *_: self.request_stop())
        if with_parent:
            threading.Thread(
                target=self._stop_at_end_of_input, args=(_detach_stdin(),), daemon=True
            ).start()

    def request_stop(self) -> None:
        if not self._stopping:
            self._stopping = True
            self._start_shutdown_timer()
            if self._stop is not None:
                with suppress(RuntimeError):  # The loop has closed already.
                    self._stop()

    def serve(
        self,
        opening: AbstractAsyncContextManager[tuple[Any, "IpcServer"]],
        until_idle: bool = False,
    ) -> None:
        from quietwork.extension import Extension, run_loop
        from quietwork_server.logs import log_stream, logging_to, take_over_logging

        loop, stdout = asyncio.new_event_loop(), sys.stdout

        async def main() -> None:
            async with opening as (served, server):
                self._stop = lambda: loop.call_soon_threadsafe(server.stop_requested.set)
                with suppress(OSError):
                    print(server.endpoint.to_json(), file=stdout, flush=True)
                gc.set_threshold(GC_THRESHOLD)
                log.info("serving at %s", server.endpoint.address)
                if until_idle and not self._stopping:
                    runner = getattr(served, "runner", served)  # The notes runtime has a runner.
                    await Extension(runner).wait_until_idle(unless=server.stop_requested)
                elif not self._stopping:
                    await server.stop_requested.wait()
                self.request_stop()
            log.info("stopped")

        take_over_logging()
        # A signal may be delivered to another thread. Only a handler that is registered with the
        # loop then wakes it up.
        with suppress(NotImplementedError):
            loop.add_signal_handler(signal.SIGTERM, self.request_stop)
        # Only the endpoint goes to stdout. Whatever the host's code prints goes to stderr.
        with logging_to(log_stream()), redirect_stdout(sys.stderr):
            run_loop(loop, main())

    def _stop_at_end_of_input(self, pipe: int) -> None:
        with suppress(OSError):
            while os.read(pipe, 4096):
                pass
        self.request_stop()

    def _start_shutdown_timer(self) -> None:
        timer = threading.Timer(SHUTDOWN_TIMEOUT, os._exit, (0,))
        timer.daemon = True
        timer.start()


def _detach_stdin() -> int:
    """Return a private copy of stdin, and replace the original with the null device.

    On Windows, a library that inspects stdin at import would block behind our pending read.
    """
    try:
        pipe = os.dup(0)
    except OSError:
        return -1
    with open(os.devnull, "rb") as devnull:
        os.dup2(devnull.fileno(), 0)
    return pipe


def import_reference(reference: str, option: str) -> Any:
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
        raise InvalidInput(
            f"{option}: {reference} cannot be loaded: {_describe_with_location(error)}"
        ) from None


def wrap_app_function(function: Any, reference: str) -> Callable[[Any], Any]:
    """Wrap the `--app` function, so that an error in it is reported in one line."""
    if not callable(function):
        raise InvalidInput(f"--app: {reference} is not a function")

    async def call(workspace: Any) -> None:
        try:
            if inspect.isawaitable(result := function(workspace)):
                await result
        except Exception as error:
            raise InvalidInput(
                f"--app: {reference} raised {_describe_with_location(error)}"
            ) from None

    return call


def _describe_with_location(error: Exception) -> str:
    """The error, and the last line of the host's own code that it passed through."""
    # The library's folder is also a prefix of the paths of Quietwork's other packages.
    library_paths = (*quietwork.__path__, str(Path(os.__file__).parent), "<")
    frames = [
        f
        for f in traceback.extract_tb(error.__traceback__)
        if not f.filename.startswith(library_paths)
    ]
    where = f" ({frames[-1].filename}, line {frames[-1].lineno})" if frames else ""
    return f"{type(error).__name__}: {error}{where}"
