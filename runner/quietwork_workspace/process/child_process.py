"""Starts a child process and exchanges JSON lines with it.

`quietwork_process.child` is the child's side of the exchange.
"""

import io
import json
import os
import subprocess
import sys
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import IO, Any, cast

from quietwork.extension import Call
from quietwork_process.child import CHILD_PROTOCOL, protocol_mismatch_message

MAX_LOG_BYTES = 1_000_000
FIRST_BACKOFF = 0.5
MAX_BACKOFF = 30.0


class ChildProcessFailed(Exception):
    pass


def backoff_after(failures: int) -> float:
    return min(FIRST_BACKOFF * 2.0 ** min(failures - 1, 10), MAX_BACKOFF) if failures else 0.0


class Child:
    """A child process. Every method blocks except `dismiss` and `watch`."""

    def __init__(self, module: str, launch: Mapping[str, Any], log: Path) -> None:
        self._log = log
        if log.exists() and log.stat().st_size > MAX_LOG_BYTES:
            with suppress(OSError):
                log.replace(f"{log}.1")
        options: dict[str, Any] = {"start_new_session": True}  # Ctrl-C is for the runtime alone.
        if sys.platform == "win32":
            flags = subprocess.BELOW_NORMAL_PRIORITY_CLASS | subprocess.CREATE_NO_WINDOW
            options = {"creationflags": flags}
        with open(os.open(log, os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o600), "ab") as errors:
            self._log_start = log.stat().st_size
            # Without -P, an untrusted file in the current folder could be imported as a module.
            self.process = subprocess.Popen(
                [sys.executable, "-P", "-m", module],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=errors,
                bufsize=0,
                **options,
            )
        assert self.process.stdin is not None
        assert self.process.stdout is not None
        self._inbox: IO[bytes] = self.process.stdin
        self._outbox: IO[bytes] = io.BufferedReader(cast("io.FileIO", self.process.stdout))
        with suppress(ChildProcessFailed):  # The first `receive` says why.
            self.send({"protocol": CHILD_PROTOCOL, **launch})

    def send(self, message: Mapping[str, Any]) -> None:
        data = memoryview(json.dumps(message).encode() + b"\n")
        try:
            while data:
                data = data[self._inbox.write(data) :]
        except (OSError, ValueError):
            raise ChildProcessFailed(self._exit_reason()) from None

    def receive(self) -> dict[str, Any]:
        line = b""
        with suppress(
            OSError, ValueError
        ):  # Its pipes are closed as soon as it is known to have gone.
            line = self._outbox.readline()
        if not line.endswith(b"\n"):
            raise ChildProcessFailed(self._exit_reason())
        try:
            message: dict[str, Any] = json.loads(line)
        except ValueError:
            raise ChildProcessFailed("it answered with something other than JSON") from None
        if message["protocol"] != CHILD_PROTOCOL:
            raise ChildProcessFailed(protocol_mismatch_message(CHILD_PROTOCOL, message["protocol"]))
        return message

    def dismiss(self) -> None:
        """Close the child's stdin, which tells it to finish and exit."""
        with suppress(OSError):
            self._inbox.close()

    def watch(self) -> Call:
        """A call that ends when the process does."""
        return Call(self.process.wait, threaded=True, task="child")

    def release(self) -> None:
        """Close our ends of the pipes, after the child has exited."""
        self.dismiss()
        self._outbox.close()

    def _exit_reason(self) -> str:
        status = self.process.wait()
        if status < 0:
            return f"it was killed by signal {-status}"
        with suppress(OSError, IndexError), self._log.open("rb") as log:
            log.seek(max(self._log_start, self._log.stat().st_size - 2000))
            return log.read().decode(errors="replace").strip().splitlines()[-1]
        return f"it exited with status {status}"
