"""Fixtures that need the whole product, and not only the library."""

import logging

import pytest

from support.commands import Command
from support.folders import copy_world
from support.fork_server import start_fork_server
from support.http_servers import Feeds, ScriptedModel, http_server
from support.keychains import keychain  # noqa: F401
from support.notes import open_notes

RUNTIME_IMPORTS = """
import os
os.environ.update(GRPC_VERBOSITY="NONE", GRPC_ENABLE_FORK_SUPPORT="0")
import anyio._backends._asyncio, pydantic.fields, watchfiles, yaml
import quietwork_workspace.cli, quietwork_server.serving, quietwork_workspace.ipc.serving
pydantic.TypeAdapter(int)
"""


@pytest.fixture(autouse=True)
def home(tmp_path_factory, monkeypatch):
    """Give each test its own state folder, so that no test sees the user's."""
    home = tmp_path_factory.mktemp("home")
    (home / "config.toml").write_text("embedding.enabled = false\n")
    monkeypatch.setenv("QUIETWORK_HOME", str(home))
    yield home
    # A command that ran in this process has changed the log level.
    logging.getLogger().setLevel(logging.WARNING)


@pytest.fixture
def root(tmp_path):
    (root := tmp_path / "notes").mkdir()
    return root


@pytest.fixture
def world(root):
    return copy_world(root)


@pytest.fixture
def quietwork(root):
    return Command(root)


@pytest.fixture(scope="session")
def forked_quietwork():
    """A faster `quietwork` command, for tests that launch many runtimes.

    The runtime is a fork, so take its pid from its endpoint.
    """
    with start_fork_server(RUNTIME_IMPORTS) as fork_server:
        yield [*fork_server.python, "-m", "quietwork"]


@pytest.fixture
async def notes(root, clock):
    async with open_notes(root, clock) as notes:
        yield notes


@pytest.fixture
def feeds():
    with http_server(feeds := Feeds()) as feeds.url:
        yield feeds
        feeds.ended.set()


@pytest.fixture
def model(home):
    """A scripted chat model, configured as the user's only profile, "local"."""
    with http_server(model := ScriptedModel()) as model.url:
        (home / "config.toml").write_text(model.profile())
        yield model
        model.released.set()
