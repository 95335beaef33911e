"""The runner's lifecycle, from registering tasks to the interpreter's exit."""

import asyncio
import json
import subprocess
import sys
import threading
import time
from pathlib import Path

import pytest

import quietwork
from library.harness import echo, nap, nothing, states
from quietwork import Every, InvalidInput, NotFound, NotRunning, TaskRunner, extension
from quietwork.extension import Extension
from support.folders import EXAMPLES


def test_every_public_name_loads():
    for module in (quietwork, extension):
        assert None not in [getattr(module, name) for name in module.__all__]


async def test_a_runner_serves_only_between_its_start_and_its_shutdown():
    runner = TaskRunner()
    task = runner.task("task")(nothing)
    calls = task.submit, runner.runs.list, runner.schedules.list, lambda: runner.why("task")
    for call in calls:
        with pytest.raises(NotRunning, match="has not started"):
            await call()
    async with runner:
        assert await asyncio.gather(*(runner.shutdown_and_wait() for _ in "ab")) == [[], []]
    for call in calls:
        with pytest.raises(NotRunning, match="has shut down"):
            await call()


async def test_the_hosts_exception_passes_through_unwrapped():
    with pytest.raises(KeyError):
        async with TaskRunner():
            raise KeyError


@pytest.mark.parametrize("turns", [1, 2, 5, 50])
async def test_a_host_that_is_cancelled_leaves_the_store_free(tmp_path, clock, turns):
    runner = TaskRunner(tmp_path / "runs.db", clock=clock)

    async def host():
        async with runner:
            await asyncio.Event().wait()

    hosting = asyncio.create_task(host())
    for _ in range(turns):
        await asyncio.sleep(0)
    hosting.cancel()
    await asyncio.wait([hosting])
    async with TaskRunner(tmp_path / "runs.db") as successor:
        assert await successor.runs.list() == []


async def test_a_task_can_be_added_from_any_thread_and_removed_while_it_runs(clock):
    async with TaskRunner(clock=clock) as runner:
        await asyncio.to_thread(runner.task("task", schedule=Every("1h")), nap)
        await clock.advance("1s")
        runner.remove("task")
        await clock.advance("5h")
        assert [run.state for run in await runner.runs.list()] == ["completed"]
        with pytest.raises(NotFound):
            runner.remove("task")


async def test_on_request_only_what_this_launch_asks_for_runs(tmp_path, clock):
    async with TaskRunner(tmp_path / "runs.db", clock=clock) as runner:
        old = await runner.task("task")(nothing).submit(delay="1s")
    runner = TaskRunner(tmp_path / "runs.db", clock=clock)
    task = runner.task("task", schedule=Every("1m"))(nothing)
    Extension(runner).only_on_request()
    async with runner:
        new = await task.submit()
        await clock.advance("1h")
        assert await states(runner, *await runner.runs.list()) == ["completed", "queued"]
        assert [run.id for run in await runner.runs.list()] == [new.id, old.id]


@pytest.mark.parametrize(
    ("field", "value"),
    [
        ("name", "taken"),
        ("name", ""),
        ("schedule", "1h"),
        ("retry", 3),
        ("timeout", 0),
        ("idle_timeout", "x"),
        ("concurrency", 0),
        ("wait_on_battery", True),
    ],
)
def test_a_bad_registration_is_refused_by_field(field, value):
    runner = TaskRunner()
    runner.on_events("taken")(print)
    with pytest.raises(InvalidInput, match=f"^{field}: "):
        runner.task(**{"name": "task", field: value})(nothing)


def test_a_task_function_takes_the_run_first():
    def export(page: str): ...

    with pytest.raises(InvalidInput, match="must be `run: RunContext`"):
        TaskRunner().task("export")(export)


def test_in_thread_serves_a_host_without_a_loop():
    runner, delivered = TaskRunner(), threading.Event()
    task = runner.task("echo")(echo)
    events = runner.on_events("events")(lambda _: delivered.set())
    with runner.in_thread() as portal:
        run = portal.call(task.submit, {"value": 7})
        assert portal.call(runner.runs.wait, run.id).result == 7
        with pytest.raises(NotFound):
            portal.call(runner.runs.get, "nobody")
        with pytest.raises(RuntimeError, match="would block the runner's own loop"):
            portal.call(portal.call, runner.health)
        with pytest.raises(NotRunning, match="another event loop"):
            asyncio.run(task.submit())
        with pytest.raises(NotRunning, match="another event loop"):
            asyncio.run(runner.runs.wait(portal.call(task.submit, {"value": 7}, delay="1h").id))
        events.try_send(1)
        assert delivered.wait(20)
    with pytest.raises(NotRunning):
        portal.call(runner.runs.list)


def test_in_thread_raises_what_the_start_raises(tmp_path):
    with TaskRunner(tmp_path / "db").in_thread(), pytest.raises(quietwork.AlreadyOpen):
        TaskRunner(tmp_path / "db").in_thread().__enter__()


def test_a_call_that_is_waiting_at_shutdown_raises_not_running():
    waiting, errors = threading.Event(), []

    async def forever():
        waiting.set()
        await asyncio.Event().wait()

    def caller():
        try:
            portal.call(forever)
        except NotRunning as error:
            errors.append(str(error))

    with TaskRunner().in_thread() as portal:
        (thread := threading.Thread(target=caller, daemon=True)).start()
        assert waiting.wait(20)
    thread.join(20)
    assert errors == ["the runner has shut down"]


def test_task_functions_that_will_not_stop_are_named_and_block_neither_shutdown_nor_exit(tmp_path):
    script, hosts = Path(__file__).parent / "faults/unstoppable_app.py", ("asyncio", "thread")
    apps = [
        subprocess.Popen([sys.executable, script, host, tmp_path / host], stdout=subprocess.PIPE)
        for host in hosts
    ]
    deadline = time.monotonic() + 20
    try:
        reports = [app.communicate(timeout=deadline - time.monotonic())[0] for app in apps]
    finally:
        for app in apps:
            app.kill()
    assert [app.returncode for app in apps] == [0, 0]
    for host, report in zip(hosts, map(json.loads, reports), strict=True):
        assert report["abandoned"] == ["blocks", "blocks events", "hook blocks", "swallows"]
        assert report["seconds"] < 5
        runner = TaskRunner(tmp_path / host)
        with runner.in_thread() as portal:
            runs = portal.call(runner.runs.list, state="queued")
        assert [(run.attempts, run.crashes) for run in runs] == [(0, 0)] * 3


def test_the_embedding_example_runs(tmp_path):
    command = [sys.executable, EXAMPLES / "embed.py"]
    output = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert output.stdout.splitlines() == [
        "indexing ['Keep.md', 'Moat.md']",
        "export: Keep.md completed on attempt 2: {'words': 120}",
        "3 tasks, healthy: True",
    ]
