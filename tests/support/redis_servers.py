"""Starts real Redis servers on loopback."""

import shutil
import socket
import subprocess
from contextlib import contextmanager


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


class RedisServer:
    def __init__(self, folder, *settings):
        self.port, self._folder, self._settings = free_port(), folder, settings
        self.url = f"redis://127.0.0.1:{self.port}/0"

    def start(self):
        if not shutil.which("redis-server"):
            from support.skips import skip_missing

            skip_missing("redis-server")
        command = ["redis-server", "--bind", "127.0.0.1", "--port", str(self.port), "--save", ""]
        self._process = subprocess.Popen(
            [*command, *self._settings], cwd=self._folder, stdout=subprocess.PIPE
        )
        assert any(b"Ready to accept" in line for line in self._process.stdout)

    def kill(self):
        self._process.kill()
        self._process.communicate()


@contextmanager
def redis_server(folder, *settings):
    (server := RedisServer(folder, *settings)).start()
    try:
        yield server
    finally:
        server.kill()
