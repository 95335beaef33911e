"""Starts the tests' sidecars as forks of a process that has already done their imports.

Each is still a separate process that runs the sidecar's `__main__`, but starts seconds sooner. Mark
a test `afresh` if it tests the launch itself, or a setting that a library reads at import.
"""

import functools
import os
import subprocess
from contextlib import ExitStack
from types import SimpleNamespace

import pytest

from quietwork_workspace.process import child_process
from support.fork_server import start_fork_server
from support.skips import WINDOWS

IMPORTS = """
import contextlib, importlib, os, pkgutil
os.environ["LANGGRAPH_STRICT_MSGPACK"] = "true"
import anyio._backends._asyncio, filelock, langchain_core.tracers.context, langsmith
import quietwork_sidecar.graphs as graphs, quietwork_sidecar.server
for module in pkgutil.walk_packages(graphs.__path__, "quietwork_sidecar.graphs."):
    importlib.import_module(module.name)
with contextlib.suppress(ImportError):
    import langchain.agents, langchain_anthropic, langchain_ollama, langchain_openai
    import anthropic.resources.messages, openai.resources.chat, openai.resources.responses
    import httpcore2, openai.resources.embeddings
    import quietwork_sidecar.models.openai_compatible, quietwork_sidecar.tools.prompt_graph
"""


def pytest_configure(config):
    config.addinivalue_line("markers", "afresh: its sidecars start as in the product, not as forks")


@pytest.fixture(scope="session")
def sidecar_fork_server():
    """A function that starts the fork server on its first call, and returns it."""
    variables = dict(os.environ)
    with ExitStack() as stack:
        yield functools.cache(lambda: stack.enter_context(start_fork_server(IMPORTS, variables)))


@pytest.fixture(autouse=True)
def forked_sidecars(request, monkeypatch, sidecar_fork_server):
    def start(command, **options):
        if command[-2:] != ["-m", "quietwork_sidecar"]:
            return subprocess.Popen(command, **options)
        return sidecar_fork_server().start(command[-2:], stderr=options["stderr"], bufsize=0)

    if not WINDOWS and not request.node.get_closest_marker("afresh"):
        forking = SimpleNamespace(**vars(subprocess) | {"Popen": start})
        monkeypatch.setattr(child_process, "subprocess", forking)
