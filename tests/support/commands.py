"""Runs the `quietwork` command, either in this process or in a new one."""

import json
import subprocess
import sys
from contextlib import ExitStack, contextmanager

import psutil
from click.testing import CliRunner

from quietwork_proto import Endpoint, control_pb2, control_pb2_grpc, dial
from quietwork_server.cli import cli

QUIETWORK = [sys.executable, "-m", "quietwork"]


class Command:
    """Runs commands on one workspace. A traceback fails the test."""

    def __init__(self, root):
        self.root = root

    def __call__(self, *arguments, status=0, input=None):
        words = ["-w", str(self.root), *map(str, arguments)]
        result = CliRunner().invoke(cli, words, input=input, catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result

    def json(self, *arguments, status=0):
        return json.loads(self(*arguments, "--json", status=status).stdout)

    def error(self, *arguments, status=2):
        (line,) = self(*arguments, status=status).stderr.splitlines()
        return line


class Served:
    def __init__(self, process, endpoint, control):
        self.process, self.endpoint, self.control = process, endpoint, control

    def health_when(self, condition):
        stream = self.control.WatchHealth(control_pb2.GetHealthRequest(), timeout=60)
        try:
            return next(h for h in stream if condition(h, {task.name: task for task in h.tasks}))
        finally:
            stream.cancel()

    def children(self):
        return psutil.Process(self.endpoint.pid).children(recursive=True)


@contextmanager
def serving(*arguments, cwd=None, program=QUIETWORK, stderr=None):
    with ExitStack() as stack:
        process = stack.enter_context(
            subprocess.Popen(
                [*program, *map(str, arguments), "--exit-with-parent"],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=stderr,
                cwd=cwd,
            )
        )
        endpoint = Endpoint.from_json(process.stdout.readline())
        control = control_pb2_grpc.ControlStub(stack.enter_context(dial(endpoint)))
        yield Served(process, endpoint, control)
