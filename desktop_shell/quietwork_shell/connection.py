"""The connection to one workspace's runtime, which reconnects or relaunches it if it dies.

It is for use from the UI thread: calls never block, and gRPC streams arrive as Qt signals.
"""

import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import grpc
from PySide6.QtCore import QObject, Qt, QTimer, Signal

from quietwork_process.launcher import Launcher, LaunchFailed
from quietwork_proto import control_pb2 as pb
from quietwork_proto import control_pb2_grpc
from quietwork_shell.commands import CommandFailed, run_command

FIRST_BACKOFF, MAX_BACKOFF = 0.5, 30.0
# Updates from streams are sent to the UI at most this often, however busy the runtime is.
UPDATE_INTERVAL_MS = 100


class Connection(QObject):
    opened = Signal()
    lost = Signal(str)
    health_changed = Signal(object)
    runs_changed = Signal(list)
    failed = Signal(str)
    """A call failed, and its caller gave no `on_error`."""
    repaired = Signal(str)
    _posted = Signal(object)

    def __init__(self, root: Path, parent: QObject) -> None:
        super().__init__(parent)
        self.root, self.launcher = root, Launcher(root)
        self.health = pb.Health()
        self.pid: int | None = None
        self._control: Any = None
        self._health_stream: Any = None
        self._closing, self._retry_now = threading.Event(), threading.Event()
        self._repair_wanted = threading.Event()
        self._lock = threading.Lock()
        self._updates: tuple[list[pb.Health], dict[str, pb.Run]] = [], {}
        self._update_timer = QTimer(self, singleShot=True, interval=UPDATE_INTERVAL_MS)
        self._update_timer.timeout.connect(self._emit_updates)
        self._posted.connect(self._run_posted, Qt.ConnectionType.QueuedConnection)
        self._thread = threading.Thread(target=self._keep_connected, daemon=True)

    @property
    def is_open(self) -> bool:
        return self._control is not None

    def open(self) -> None:
        self._thread.start()

    def retry(self) -> None:
        self._retry_now.set()

    def repair(self) -> None:
        self._repair_wanted.set()
        self._retry_now.set()
        with self._lock:
            if self._health_stream is not None:
                self._health_stream.cancel()

    def close(self) -> None:
        """Tell the runtime to stop if it was launched here. One that was attached to stays."""
        self._closing.set()
        self._retry_now.set()
        self.launcher.close()
        with self._lock:
            self._control = None
            if self._health_stream is not None:
                self._health_stream.cancel()

    def join(self, seconds: float) -> bool:
        """After `close`, wait for the runtime to exit, and return whether it has."""
        self._thread.join(seconds)
        return not self._thread.is_alive()

    def call(
        self,
        method: str,
        request: object,
        on_reply: Callable[[Any], object] = lambda _: None,
        on_error: Callable[[str], object] | None = None,
    ) -> None:
        """Start a call. `on_reply` or `on_error` is called later, on the UI thread."""
        report_error = on_error or self.failed.emit

        def done(future: Any) -> None:
            try:
                reply = future.result()
            except (grpc.RpcError, grpc.FutureCancelledError) as error:
                self._post(partial(report_error, _error_message(error)))
            else:
                self._post(lambda: on_reply(reply))

        # A call on a closed channel crashes gRPC. The lock keeps it from closing meanwhile.
        with self._lock:
            future = self._control and getattr(self._control, method).future(request)
        if future is None:
            self._post(lambda: report_error("The runtime is not running."))
        else:
            future.add_done_callback(done)

    def run_command(
        self,
        words: Sequence[str],
        on_reply: Callable[[Any], object],
        on_error: Callable[[str], object],
        stdin: str = "",
        options: Sequence[str] = (),
    ) -> None:
        """Like `call`, for a group's command and its arguments. It needs no runtime."""

        def run() -> None:
            try:
                self._post(partial(on_reply, run_command(self.root, words, stdin, options)))
            except CommandFailed as error:
                self._post(partial(on_error, str(error)))

        threading.Thread(target=run, daemon=True).start()

    def _post(self, action: Callable[[], object]) -> None:
        if not self._closing.is_set():
            with suppress(RuntimeError):  # The window has been deleted.
                self._posted.emit(action)

    def _run_posted(self, action: Callable[[], object]) -> None:
        if not self._closing.is_set():
            action()

    def _keep_connected(self) -> None:
        backoff = FIRST_BACKOFF
        while not self._closing.is_set():
            if self._repair_wanted.is_set():
                self._post(partial(self.repaired.emit, self.launcher.repair()))
                self._repair_wanted.clear()
                backoff = FIRST_BACKOFF
            began = time.monotonic()
            try:
                channel, endpoint = self.launcher.connect()
                self.pid = endpoint.pid
                with channel:
                    self._watch_streams(control_pb2_grpc.ControlStub(channel))
                    with self._lock:
                        self._control = self._health_stream = None
                reason = "The runtime has stopped."
            except (LaunchFailed, OSError) as error:
                reason = f"This folder cannot be opened: {str(error).rstrip('.')}."
            backoff = FIRST_BACKOFF if time.monotonic() - began > MAX_BACKOFF else backoff
            if not self._repair_wanted.is_set():
                self._post(partial(self.lost.emit, reason))
            self._retry_now.wait(0 if self._closing.is_set() else backoff)
            self._retry_now.clear()
            backoff = min(2 * backoff, MAX_BACKOFF)
        self.launcher.stop_and_wait()

    def _watch_streams(self, control: Any) -> None:
        def watch_runs() -> None:
            with suppress(grpc.RpcError):
                for run in runs:
                    self._queue_update(run)

        with suppress(grpc.RpcError):
            (runs := control.WatchRuns(pb.RunRequest())).initial_metadata()
            threading.Thread(target=watch_runs, daemon=True).start()
            with self._lock:
                if self._closing.is_set() or self._repair_wanted.is_set():
                    return
                self._control = control
                self._health_stream = control.WatchHealth(pb.GetHealthRequest())
            self._post(self.opened.emit)
            for health in self._health_stream:
                self._queue_update(health)

    def _queue_update(self, update: pb.Health | pb.Run) -> None:
        with self._lock:
            health, runs = self._updates
            first = not (health or runs)
            if isinstance(update, pb.Run):
                runs[update.id] = update
            else:
                health[:] = [update]
        if first:
            self._post(self._update_timer.start)

    def _emit_updates(self) -> None:
        with self._lock:
            (health, runs), self._updates = self._updates, ([], {})
        if health and self.is_open:
            self.health = health[0]
            self.health_changed.emit(self.health)
        if runs:
            self.runs_changed.emit(list(runs.values()))


def _error_message(error: Any) -> str:
    if not isinstance(error, grpc.RpcError) or error.code().name in ("UNAVAILABLE", "CANCELLED"):
        return "The runtime is not running."
    text = str(error.details())
    return text[:1].upper() + text[1:]
