import gc
import logging
import os
from contextlib import suppress
from importlib import import_module

import pytest
from hypothesis import HealthCheck, settings

from quietwork.testing import ManualClock
from support.folders import copy_world
from support.notes import open_notes
from support.processes import Command
from support.redis_servers import redis_server
from support.servers import Feeds, ScriptedModel, http_server

os.environ.setdefault("QT_QPA_PLATFORM", "offscreen")
# Loaded only where Qt's system libraries are, as without them it would stop every test.
with suppress(ImportError):
    import_module("PySide6.QtWidgets")
    pytest_plugins = ["pytestqt.plugin"]

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.function_scoped_fixture],
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="module")
def no_garbage():
    """gRPC's finalisers block, and must not be charged to a test that watches for blocking."""
    gc.collect()


@pytest.fixture
def anyio_backend():
    return "asyncio"


@pytest.fixture
def clock():
    return ManualClock("2026-01-05T08:00:00Z")


@pytest.fixture(autouse=True)
def home(tmp_path_factory, monkeypatch):
    """Each test gets a state folder of its own, and never sees the user's."""
    home = tmp_path_factory.mktemp("home")
    (home / "config.toml").write_text("embedding.enabled = false\n")
    monkeypatch.setenv("QUIETWORK_HOME", str(home))
    yield home
    logging.getLogger().setLevel(logging.WARNING)  # A command in this process takes logging over.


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
    """It is the user's one profile, called "local"."""
    with http_server(model := ScriptedModel()) as model.url:
        (home / "config.toml").write_text(model.profile())
        yield model
        model.released.set()


@pytest.fixture(scope="session")
def redis(tmp_path_factory):
    """Tests share it, and each takes a namespace of its own."""
    with redis_server(tmp_path_factory.mktemp("redis")) as server:
        yield server
