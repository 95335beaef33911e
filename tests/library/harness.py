"""Fixtures and task functions shared by the library's tests.

Tests of behaviour get their runners from `open_runner`, which runs them once on each kind of store.
Together they are the contract that a store must meet.
"""

import asyncio
import itertools
import threading
from datetime import UTC, datetime, timedelta
from importlib import import_module
from uuid import uuid4

import pytest
from blockbuster import blockbuster_ctx

from quietwork import TaskRunner

START = datetime(2026, 1, 5, 8, tzinfo=UTC)
SECOND, MINUTE = timedelta(seconds=1), timedelta(minutes=1)
HOUR, DAY = timedelta(hours=1), timedelta(days=1)

# Small reads that happen once: a store's path, a time zone's rules, pydantic's plug-ins.
_MAY_BLOCK = [
    ("quietwork/stores/__init__.py", "store_at"),
    ("redis/utils.py", "get_shared_ssl_context"),  # It looks for a renewed certificate.
    ("quietwork/cadences.py", "_find_zone"),
    ("quietwork/calling/signature.py", "_adapter"),
    ("quietwork/stores/redis/bullmq_tickets.py", "open"),
    ("shibokensupport/feature.py", "_mod_uses_pyside"),  # Qt reads each module that is imported.
]


@pytest.fixture(autouse=True)
def loop_never_blocks():
    with blockbuster_ctx("quietwork") as detector:
        for function in detector.functions.values():
            for location in _MAY_BLOCK:
                function.can_block_in(*location)
        yield


@pytest.fixture(params=["sqlite", "redis"])
def new_store(request, tmp_path):
    """A function that returns the location of a new, empty store."""
    if request.param == "redis":
        url = request.getfixturevalue("redis").url
        import_module("quietwork.stores.redis.store")
        return lambda: f"{url}?namespace={uuid4().hex}"
    serial = itertools.count()
    return lambda: tmp_path / f"runs-{next(serial)}.db"


@pytest.fixture
def open_runner(new_store, clock):
    """A function that creates a runner, not yet started.

    A test's runners share one store, so a second runner simulates a restart.
    """
    store = new_store()
    return lambda **options: TaskRunner(store, **{"clock": clock, **options})


@pytest.fixture
async def runner(open_runner):
    async with open_runner() as runner:
        yield runner
    assert "runner_stopped" not in [warning.code for warning in runner.health().warnings]


@pytest.fixture
def release():
    """An event for blocked threads to wait on. It is set when the test ends, to free them."""
    event = threading.Event()
    yield event
    event.set()


async def nothing(run):
    return None


async def echo(run, value=None):
    return value


async def nap(run, seconds: float = 60):
    await run.sleep(seconds)


async def fail(run, message: str = "no"):
    raise ValueError(message)


async def states(runner, *runs):
    return [(await runner.runs.get(run.id)).state for run in runs]


async def history(runner, **filters):
    """The stored runs, oldest first."""
    return (await runner.runs.list(limit=1000, **filters))[::-1]


async def until_status(runner, task, status):
    async with asyncio.timeout(20):
        async for health in runner.watch_health():
            if health.task(task).status == status:
                return health.task(task)
    raise AssertionError(f"the runner shut down before {task} was {status}")


async def until_run(runner, run_id, condition):
    """The run, as soon as it is in this state or meets this condition."""
    async with asyncio.timeout(20):
        async for run in runner.runs.watch(run_id):
            if run.state == condition if isinstance(condition, str) else condition(run):
                return run
    raise AssertionError(f"the run ended as {run.state}: {run.error}")
