"""Fixtures and bodies shared by the runner's tests.

Behavioural tests get their runners from `open_runner`, so they are the contract that each store in
`new_store` is held to.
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
    with blockbuster_ctx("quietwork") as buster:
        for function in buster.functions.values():
            for place in _MAY_BLOCK:
                function.can_block_in(*place)
        yield


@pytest.fixture(params=["sqlite", "redis"])
def new_store(request, tmp_path):
    """Makes the location of an empty store."""
    if request.param == "redis":
        url = request.getfixturevalue("redis").url
        import_module("quietwork.stores.redis.store")
        return lambda: f"{url}?namespace={uuid4().hex}"
    serial = itertools.count()
    return lambda: tmp_path / f"runs-{next(serial)}.db"


@pytest.fixture
def open_runner(new_store, clock):
    """Makes a runner to enter. All of one test share a store, so a second one is a restart."""
    store = new_store()
    return lambda **options: TaskRunner(store, **{"clock": clock, **options})


@pytest.fixture
async def runner(open_runner):
    async with open_runner() as runner:
        yield runner
    assert "runner_stopped" not in [warning.code for warning in runner.health().warnings]


@pytest.fixture
def release():
    """What a blocked thread waits for. It is set at the end, so that none outlives its test."""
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
    """Oldest first."""
    return (await runner.runs.list(limit=1000, **filters))[::-1]


async def until_status(runner, task, status):
    async with asyncio.timeout(20):
        async for health in runner.watch_health():
            if health.task(task).status == status:
                return health.task(task)
    raise AssertionError(f"the runner shut down before {task} was {status}")
