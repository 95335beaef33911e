import asyncio
import json
import socket
import subprocess
import sys
import time
from contextlib import nullcontext
from pathlib import Path

import pytest

from library.harness import HOUR, START, echo, nap
from quietwork import AlreadyOpen, Every, InvalidInput, NotFound, NotRunning, TaskRunner, connect

SUBMITTER = """
import asyncio, sys, quietwork

async def main():
    async with quietwork.connect(sys.argv[1]) as client:
        for n in range(20):
            await client.runs.submit("echo", {"value": f"{sys.argv[2]}{n}"})

asyncio.run(main())
"""


@pytest.fixture
def store(new_store):
    return new_store()


@pytest.fixture
def app(store, clock):
    runner = TaskRunner(store, clock=clock)
    runner.task("echo")(echo)
    runner.task("nap")(nap)
    return runner


@pytest.mark.parametrize("is_open", [False, True])
async def test_it_submits_lists_and_cancels_whether_or_not_the_app_is_open(
    store, app, clock, is_open
):
    async with app if is_open else nullcontext(), connect(store, clock=clock) as client:
        runs, schedules = client.runs, client.schedules
        later = {"delay": HOUR, "labels": {"by": "me"}, "settings": {"to": Path("b")}}
        first = await runs.submit("echo", {"value": {"map": Path("a")}}, **later)
        assert (first.arguments, first.due_at) == ({"value": {"map": "a"}}, START + HOUR)
        many = await asyncio.gather(*(runs.submit("nap", delay="1d", group="g") for _ in range(3)))
        assert not any(run.duplicate for run in many)
        assert await runs.list(labels={"by": "me"}, state=("queued",)) == [first]
        assert await runs.cancel_group("g") == 3
        assert (await runs.wait(many[0].id)).state == "cancelled"
        assert await runs.correct(first.id, "sooner") == "queued"
        with pytest.raises(TimeoutError):
            await runs.wait(first.id, "10ms")
        with pytest.raises(NotFound, match='no run "gone"'):
            await runs.get("gone")
        with pytest.raises(InvalidInput, match="priority"):
            await runs.submit("echo", priority=10)

        await schedules.create("echo", Every("1d", initial_delay="1d"), {"value": 1}, id="daily")
        cadence = Every("2h", start=START + HOUR)
        changed = await schedules.update("daily", cadence=cadence, arguments={"value": Path("p")})
        assert await schedules.list() == [changed]
        assert changed.cadence == cadence
    with pytest.raises(NotRunning):
        await runs.list()
    async with app:
        await clock.advance("1h")
        results = [run.result for run in await app.runs.list(task="echo", limit=2)]
        assert results == ["p", {"map": "a"}]


async def test_reading_from_a_wrong_path_names_it_and_creates_nothing(tmp_path):
    async with connect(tmp_path / "stat/runs.db") as client:
        for call in client.runs.list(), client.runs.wait("a"), client.runs.send("a", "answer", 1):
            with pytest.raises(NotFound, match=r"there is no store at .*stat.runs\.db"):
                await call
    assert not (tmp_path / "stat").exists()


async def test_a_wait_lasts_through_the_apps_closing_and_opening(store, app, clock):
    async with connect(store, clock=clock) as client:
        run = await client.runs.submit("nap")
        changes = client.runs.watch(run.id)
        assert (await anext(changes)).state == "queued"
        waiting = asyncio.create_task(client.runs.wait(run.id))
        async with app:
            while (await anext(changes)).state != "running":
                pass
        await changes.aclose()
        async with app:
            await clock.advance("1m")
        assert (await waiting).state == "completed"


async def test_an_open_app_validates_and_starts_a_run_from_a_client(tmp_path, clock):
    async with (
        TaskRunner(store := tmp_path / "runs.db", clock=clock) as app,
        connect(store) as client,
    ):
        app.task("nap")(nap)
        assert (
            await client.runs.wait((await client.runs.submit("nap", {"seconds": 0})).id)
        ).attempts
        with pytest.raises(NotFound, match='Did you mean "nap"'):
            await client.runs.submit("napp")
        with pytest.raises(InvalidInput, match=r"arguments\.seconds"):
            await client.runs.submit("nap", {"seconds": "long"})
        with pytest.raises(AlreadyOpen):
            await TaskRunner(store).__aenter__()


def test_the_app_opens_and_closes_among_other_processes_and_each_run_is_stored_once(tmp_path):
    app = TaskRunner(store := tmp_path / "runs.db")
    app.task("echo")(echo)
    others = [subprocess.Popen([sys.executable, "-c", SUBMITTER, store, name]) for name in "ab"]
    while any(other.poll() is None for other in others):
        with app.in_thread() as portal:
            portal.call(asyncio.sleep, 0.02)
        time.sleep(0.02)  # So that some calls find it closed.
    assert [other.returncode for other in others] == [0, 0]
    with app.in_thread() as portal:
        values = [run.arguments["value"] for run in portal.call(app.runs.list, limit=1000)]
    assert sorted(values) == sorted(f"{name}{n}" for name in "ab" for n in range(20))


def test_the_ipc_server_answers_only_a_client_with_its_key(tmp_path):
    with TaskRunner(tmp_path / "runs.db").in_thread():
        owner = json.loads((tmp_path / "runs.db.door").read_text())
        is_unix_socket = isinstance(owner["address"], str)
        for key, answer in (("0" * 32, ""), (owner["key"], owner["answer"])):
            with socket.socket(socket.AF_UNIX if is_unix_socket else socket.AF_INET) as client:
                client.connect(
                    owner["address"] if is_unix_socket else ("127.0.0.1", owner["address"])
                )
                client.sendall(key.encode())
                assert client.recv(99).decode() == answer
    assert not (tmp_path / "runs.db.door").exists()


async def test_an_app_with_another_protocol_is_refused_with_a_clear_error(tmp_path):
    async with TaskRunner(store := tmp_path / "runs.db") as app:
        app.task("echo")(echo)
        owner_file = tmp_path / "runs.db.door"
        owner = json.loads(owner_file.read_text())
        owner_file.write_text(json.dumps(owner | {"protocol": owner["protocol"] + 1}))

        with pytest.raises(AlreadyOpen, match=r"runs\.db is open in an app with another release"):
            async with connect(store) as client:
                await client.runs.submit("echo")
        assert await app.runs.list() == []
