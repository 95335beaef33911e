"""Starts Python processes in milliseconds, by forking one that has already done their imports."""

import os
import select
import signal
import socket
import subprocess
import sys
import tempfile
import threading
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from support import fork_client
from support.skips import WINDOWS


class ForkedProcess:
    """The part of `Popen` that the tests use."""

    def __init__(self, address, arguments, *, stderr=None, cwd=None, bufsize=-1):
        (child_stdin, stdin), (stdout, child_stdout) = os.pipe(), os.pipe()
        self.stdin, self.stdout = open(stdin, "wb", bufsize), open(stdout, "rb", bufsize)  # noqa: SIM115
        errors = child_stdout if stderr == subprocess.STDOUT else stderr.fileno() if stderr else 2
        streams = [child_stdin, child_stdout, errors]
        self._status_file = fork_client.request_process(
            address, arguments, streams, cwd or Path.cwd(), os.environ
        )
        os.close(child_stdin)
        os.close(child_stdout)
        self.pid, self.returncode, self._lock = (
            int(self._status_file.readline()),
            None,
            threading.Lock(),
        )

    def wait(self):
        with self._lock:
            if self.returncode is None:
                with self._status_file:
                    self.returncode = int(self._status_file.readline())
        return self.returncode

    def kill(self):
        with suppress(ValueError, ProcessLookupError):
            if not select.select([self._status_file], [], [], 0)[0]:
                os.kill(self.pid, signal.SIGKILL)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.stdout.close()
        self.stdin.close()
        self.wait()


class ForkServer:
    """Windows cannot fork, so there it starts ordinary processes."""

    def __init__(self, address):
        self._address = address

    def start(self, arguments, **options):
        """Start a script or `-m MODULE`, with pipes for its stdin and stdout."""
        if WINDOWS:
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
            return subprocess.Popen([sys.executable, *map(str, arguments)], **pipes, **options)
        return ForkedProcess(self._address, arguments, **options)

    @property
    def python(self):
        """A command that other programs can use in place of `python`.

        The work is done in a fork, whose pid differs from the command's.
        """
        client = ["-I", "-S", fork_client.__file__, self._address]
        return [sys.executable, *([] if WINDOWS else client)]


@contextmanager
def start_fork_server(imports, variables=None):
    """Start a fork server that runs the code `imports`, which must start no thread.

    `variables` is the server's environment.
    """
    if WINDOWS:
        yield ForkServer(None)
        return
    with ExitStack() as stack:
        address = f"{stack.enter_context(tempfile.TemporaryDirectory())}/socket"
        with socket.create_server(address, family=socket.AF_UNIX) as listener:
            script, number = Path(__file__).with_name("fork_server_main.py"), listener.fileno()
            command = [sys.executable, "-P", script, str(number), imports]
            options = {"stdin": subprocess.PIPE, "pass_fds": [number], "env": variables}
            stack.enter_context(subprocess.Popen(command, **options))
        yield ForkServer(address)
