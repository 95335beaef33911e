"""Real Python processes that start in milliseconds: forks of one that has done their imports."""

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
    """As much of `Popen` as the tests use."""

    def __init__(self, address, arguments, *, stderr=None, cwd=None, bufsize=-1):
        (their_input, ours_to), (ours_from, their_output) = os.pipe(), os.pipe()
        self.stdin, self.stdout = open(ours_to, "wb", bufsize), open(ours_from, "rb", bufsize)  # noqa: SIM115
        errors = their_output if stderr == subprocess.STDOUT else stderr.fileno() if stderr else 2
        streams = [their_input, their_output, errors]
        self._news = fork_client.request_process(
            address, arguments, streams, cwd or Path.cwd(), os.environ
        )
        os.close(their_input)
        os.close(their_output)
        self.pid, self.returncode, self._lock = int(self._news.readline()), None, threading.Lock()

    def wait(self):
        with self._lock:
            if self.returncode is None:
                with self._news:
                    self.returncode = int(self._news.readline())
        return self.returncode

    def kill(self):
        with suppress(ValueError, ProcessLookupError):
            if not select.select([self._news], [], [], 0)[0]:
                os.kill(self.pid, signal.SIGKILL)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.stdout.close()
        self.stdin.close()
        self.wait()


class ForkServer:
    """Windows cannot fork, so there each process starts afresh."""

    def __init__(self, address):
        self._address = address

    def start(self, arguments, **options):
        """With Python's arguments, a script or `-m`. Its input and output are pipes."""
        if WINDOWS:
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
            return subprocess.Popen([sys.executable, *map(str, arguments)], **pipes, **options)
        return ForkedProcess(self._address, arguments, **options)

    @property
    def python(self):
        """For another program to launch. The process that does the work has a pid of its own."""
        stand_in = ["-I", "-S", fork_client.__file__, self._address]
        return [sys.executable, *([] if WINDOWS else stand_in)]


@contextmanager
def start_fork_server(imports, variables=None):
    """`imports` is code that starts no thread, and `variables` the environment that it sees."""
    if WINDOWS:
        yield ForkServer(None)
        return
    with ExitStack() as stack:
        address = f"{stack.enter_context(tempfile.TemporaryDirectory())}/nursery"
        with socket.create_server(address, family=socket.AF_UNIX) as listener:
            script, number = Path(__file__).with_name("fork_server_main.py"), listener.fileno()
            command = [sys.executable, "-P", script, str(number), imports]
            options = {"stdin": subprocess.PIPE, "pass_fds": [number], "env": variables}
            stack.enter_context(subprocess.Popen(command, **options))
        yield ForkServer(address)
