"""Attaching to a workspace's runtime, or launching one that exits with this process. Internal."""

import os
import subprocess
import sys
import threading
from collections import deque
from contextlib import suppress
from pathlib import Path

import grpc

from quietwork_proto.channels import dial
from quietwork_proto.endpoint import PROTOCOL, Endpoint, find_endpoint
from quietwork_proto.v1 import control_pb2 as pb
from quietwork_proto.v1.control_pb2_grpc import ControlStub
from quietwork_proto.windows import NO_WINDOW

SHUTDOWN_LIMIT = 5.0
QUIETWORK = (sys.executable, "-P", "-m", "quietwork")


class LaunchFailed(Exception):
    """The runtime could not be launched. The message is written for the user."""


class Launcher:
    """Connects to one workspace's runtime. Every method except `close` blocks."""

    def __init__(self, root: Path) -> None:
        self._root = root
        self._lock = threading.Lock()
        self._closed = False
        self.process: subprocess.Popen[bytes] | None = None
        """Set only for a runtime that was launched here."""

    def connect(self) -> tuple[grpc.Channel, Endpoint]:
        """Attach to the runtime that is serving the workspace, or else launch one."""
        self.stop_and_wait()
        try:
            return self._attach() or self._launch()
        except LaunchFailed:
            if attached := self._attach():  # Another host was launching it too.
                return attached
            raise

    def close(self) -> None:
        """Tell a runtime that was launched here to stop, and launch no other."""
        with self._lock:
            self._closed = True
            self._close_stdin()

    def stop_and_wait(self) -> None:
        """Stop a runtime that was launched here, and wait for it. Kill it if it takes too long."""
        with self._lock:
            process = self.process
            self._close_stdin()
        if process is not None:
            try:
                process.wait(SHUTDOWN_LIMIT)
            except subprocess.TimeoutExpired:
                process.kill()
                process.wait()
        self.process = None

    def repair(self) -> str:
        """Stop a runtime that was launched here, run `quietwork repair`, and return its output."""
        self.stop_and_wait()
        done = subprocess.run(
            [*QUIETWORK, "repair", "--", str(self._root)],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            env=os.environ | {"PYTHONIOENCODING": "utf-8"},
            creationflags=NO_WINDOW,
        )
        output = (done.stdout + done.stderr).decode(errors="replace")
        return output.replace("quietwork: ", "Not repaired: ").strip()

    def _close_stdin(self) -> None:
        if self.process is not None and self.process.stdin is not None:
            with suppress(OSError):
                self.process.stdin.close()

    def _attach(self) -> tuple[grpc.Channel, Endpoint] | None:
        if (endpoint := find_endpoint(self._root)) is None:
            return None
        if endpoint.protocol != PROTOCOL:
            raise LaunchFailed("another version of Quietwork has this folder open")
        with suppress(OSError):
            channel = dial(endpoint)
            with suppress(grpc.RpcError):
                ControlStub(channel).GetHealth(pb.GetHealthRequest(), timeout=5)
                return channel, endpoint
            channel.close()
        return None

    def _launch(self) -> tuple[grpc.Channel, Endpoint]:
        command = [*QUIETWORK, "serve", "--exit-with-parent"]
        with self._lock:
            if self._closed:
                raise LaunchFailed("it is closing")
            pipe = subprocess.PIPE
            process = self.process = subprocess.Popen(
                [*command, "--", str(self._root)],
                stdin=pipe,
                stdout=pipe,
                stderr=pipe,
                creationflags=NO_WINDOW,
            )
        assert process.stdout is not None
        last_lines = deque[bytes](maxlen=25)

        def drain() -> None:
            assert process.stderr is not None
            with process.stderr:
                last_lines.extend(line for line in process.stderr if not line.startswith(b"{"))

        (draining := threading.Thread(target=drain, daemon=True)).start()
        with process.stdout:
            line = process.stdout.readline()
        with suppress(ValueError, OSError):
            return dial(endpoint := Endpoint.from_json(line)), endpoint
        self.stop_and_wait()
        draining.join(1)
        output = b"".join(last_lines).decode(errors="replace").strip()
        reason = (
            output.removeprefix("quietwork: ")
            if output.startswith("quietwork: ")
            else output.rpartition("\n")[2]
        )
        raise LaunchFailed(reason or f"the runtime exited with status {process.returncode}")
