"""The shell's runtimes and their sidecars start as forks, unless a test is marked `afresh`."""

import pytest

from quietwork_process import launcher
from support.fixtures import RUNTIME_IMPORTS
from support.fork_server import start_fork_server

WITH_FORKED_SIDECARS = """
import subprocess, types
from quietwork_workspace.process import child_process

def start(command, **options):
    is_sidecar = command[-2:] == ["-m", "quietwork_sidecar"]
    return subprocess.Popen([*{python!r}, *command[-2:]] if is_sidecar else command, **options)

child_process.subprocess = types.SimpleNamespace(**vars(subprocess) | dict(Popen=start))
"""


@pytest.fixture(scope="session")
def forked_runtime(sidecar_fork_server):
    imports = RUNTIME_IMPORTS + WITH_FORKED_SIDECARS.format(python=sidecar_fork_server().python)
    with start_fork_server(imports) as fork_server:
        yield (*fork_server.python, "-m", "quietwork")


@pytest.fixture(autouse=True)
def launch_forks(request, monkeypatch, forked_runtime):
    if not request.node.get_closest_marker("afresh"):
        monkeypatch.setattr(launcher, "QUIETWORK", forked_runtime)
