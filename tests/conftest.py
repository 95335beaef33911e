import gc
import os
from contextlib import suppress
from importlib import import_module
from importlib.util import find_spec
from types import SimpleNamespace

import pytest
from hypothesis import HealthCheck, settings

from quietwork.testing import ManualClock
from support.redis_servers import redis_server
from support.schedulers import job_id  # noqa: F401

pytest_plugins = ["support.kill_counts"]
if find_spec("quietwork_workspace"):  # The library's tests also run where it is installed alone.
    pytest_plugins += ["support.fixtures", "support.sidecars"]

os.environ.setdefault("QT_QPA_PLATFORM", "offscreen")
# Load pytest-qt only if Qt's system libraries are installed. Without them it would fail every test.
with suppress(ImportError):
    import_module("PySide6.QtWidgets")
    pytest_plugins.append("pytestqt.plugin")

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.function_scoped_fixture],
)
settings.load_profile("seeded")


def pytest_collection_finish():
    """Imported objects are never freed, so keep later garbage collections from scanning them."""
    gc.collect()
    gc.freeze()


@pytest.fixture(autouse=True, scope="module")
def collect_garbage():
    """gRPC's finalizers block. Run them now, so that a test that detects blocking is not blamed."""
    gc.collect()


@pytest.fixture(autouse=True)
def anyio_backend():
    """Used by every test, because older releases of anyio have no automatic mode."""
    return "asyncio"


@pytest.fixture
def clock():
    return ManualClock("2026-01-05T08:00:00Z")


@pytest.fixture(scope="session")
def redis(tmp_path_factory):
    """One Redis server for all tests. Each test uses its own namespace."""
    if port := os.environ.get("QUIETWORK_TESTS_REDIS_PORT"):
        yield SimpleNamespace(port=int(port), url=f"redis://127.0.0.1:{port}/0")
        return
    with redis_server(tmp_path_factory.mktemp("redis")) as server:
        yield server
