"""A task function that raises, hangs or is interrupted affects no other work."""

import asyncio
import sys
import threading
import time
from typing import Annotated

import pytest
from pydantic import AfterValidator

from library.harness import START, echo, nap, nothing, states, until_status
from quietwork import ExecutionFailed
from quietwork.calling import calls
from quietwork.calling.thread_pool import ThreadPool
from quietwork.testing import ManualClock


class Unprintable(Exception):
    def __str__(self):
        raise RuntimeError


@pytest.mark.parametrize("threaded", [False, True])
@pytest.mark.parametrize(
    ("error", "text"),
    [
        (ValueError("no"), "ValueError: no"),
        (SystemExit(3), "SystemExit: 3"),
        (KeyboardInterrupt(), "KeyboardInterrupt"),
        (asyncio.CancelledError(), "CancelledError"),
        (Unprintable(), "Unprintable"),
        (ExceptionGroup("", [OSError("\udc80")]), "OSError: \\udc80"),
        (ExecutionFailed("unreachable"), "unreachable"),
    ],
)
async def test_a_task_function_that_raises_affects_no_other(
    runner, clock, caplog, error, text, threaded
):
    caplog.set_level("CRITICAL", "quietwork")  # xdist cannot send a log with a lone surrogate.

    def plain(_):
        raise error

    async def coroutine(_):
        raise error

    function = plain if threaded else coroutine
    runner.on_events("events")(function).try_send(1)
    bad = await runner.task("bad")(function).submit()
    good = await runner.task("good")(nothing).submit()
    await clock.advance(0)
    assert await states(runner, bad, good) == ["failed", "completed"]
    errors = [task.error for task in runner.health().tasks]
    assert errors == [f"ExecutionFailed: {text}"] * 2 + [None]


async def test_an_event_task_carries_on_and_its_next_success_clears_the_status(runner, clock):
    task = runner.on_events("task")(lambda batch: batch[0] and sys.exit())
    seen = []
    for event in (True, True, False):
        task.try_send(event)
        await clock.advance(0)
        health = runner.health()
        seen.append((health.task("task").status, health.error_count, health.healthy))
    assert seen == [("error", 1, False), ("error", 2, False), ("idle", 2, False)]
    assert [warning.code for warning in health.warnings] == ["events_lost"]


async def test_a_validator_that_breaks_at_the_start_fails_only_its_run(runner, clock):
    pages = {"a": "Keep.md"}

    @runner.task("export")
    async def export(run, page: Annotated[str, AfterValidator(lambda key: pages[key])]): ...

    run = await export.submit({"page": "a"}, delay="1s")
    other = await runner.task("other")(nothing).submit(delay="2s")
    pages.clear()
    await clock.advance("2s")
    assert await states(runner, run, other) == ["failed", "completed"]
    assert (await runner.runs.get(run.id)).error == "ExecutionFailed: KeyError: 'a'"


async def test_a_result_that_breaks_when_read_fails_only_its_run(runner):
    class Proxy:
        def __getattr__(self, name):
            if name == "model_dump":
                raise RuntimeError("detached")
            raise AttributeError(name)

    run = await runner.task("task")(lambda run: Proxy()).submit()
    assert (await runner.runs.wait(run.id, 5)).error == "ExecutionFailed: RuntimeError: detached"


async def test_running_out_of_threads_fails_only_that_run(runner, monkeypatch):
    def refuse(_):
        raise RuntimeError("can't start new thread")

    with monkeypatch.context() as patch:
        patch.setattr(calls, "THREAD_POOL", ThreadPool())  # It has none left from other tests.
        patch.setattr(threading.Thread, "start", refuse)
        run = await runner.task("task")(lambda run: None).submit()
        assert "can't start new thread" in (await runner.runs.wait(run.id, 5)).error


async def test_task_functions_that_hang_time_out_and_let_other_runs_start(open_runner, release):
    clock, let_go = ManualClock(START, patience="20ms"), asyncio.Event()
    async with open_runner(clock=clock) as runner:

        async def hangs(run):
            await asyncio.Event().wait()

        async def swallows(run):
            try:
                await asyncio.Event().wait()
            except asyncio.CancelledError:
                await let_go.wait()

        def blocks(run):
            release.wait()

        functions = hangs, swallows, blocks
        stuck = [
            await runner.task(function.__name__, timeout="1m")(function).submit()
            for function in functions
        ]
        good = await runner.task("good")(nothing).submit()
        await clock.advance("1m")
        # The clock's `patience` is too short to be sure that this run has finished.
        await runner.runs.wait(good.id)
        assert await states(runner, *stuck, good) == ["timed_out"] * 3 + ["completed"]
        let_go.set()
        release.set()


async def test_an_abandoned_thread_still_counts_toward_its_tasks_concurrency(open_runner, release):
    clock = ManualClock(START, patience="20ms")
    async with open_runner(clock=clock) as runner:
        task = runner.task("task", timeout="1m", concurrency=1)(lambda run: release.wait())
        first, second = await task.submit(), await task.submit()
        await clock.advance("1h")
        assert await states(runner, first, second) == ["timed_out", "queued"]
        release.set()
        assert (await runner.runs.wait(second.id)).state == "completed"


async def test_a_clean_shutdown_counts_as_neither_an_attempt_nor_a_crash(open_runner, clock):
    for _ in range(4):
        async with open_runner() as runner:
            await runner.task("task")(nap).submit(id="one")
            await clock.advance("1s")
            assert await runner.shutdown_and_wait() == []
    async with open_runner() as runner:
        runner.task("task")(echo)
        run = await runner.runs.wait("one")
    assert (run.state, run.attempts, run.crashes, run.failures) == ("completed", 1, 0, ())


async def test_a_run_that_meets_a_closed_channel_at_shutdown_is_not_failed(open_runner):
    async with open_runner(clock=None) as runner:
        index = runner.on_events("index", debounce="1h")(print)

        @runner.task("scan")
        async def scan(run):
            while True:
                index.try_send("page")
                await asyncio.sleep(0)

        await scan.submit(id="scan")
        await until_status(runner, "scan", "running")
    async with open_runner() as runner:
        run = await runner.runs.get("scan")
    assert (run.state, run.attempts, run.error) == ("queued", 0, None)


async def test_a_thread_that_stops_early_is_rerun_and_one_that_finishes_is_not(
    open_runner, release
):
    def checks_cancelled(run):
        release.wait()
        return "half" if run.cancelled else "whole"

    functions = {
        "checks_cancelled": checks_cancelled,
        "sleeps": lambda run: run.call(run.sleep, "1h"),
        "finishes": lambda run: release.wait(),
    }
    async with open_runner(clock=None) as runner:
        runs = [await runner.task(name)(function).submit() for name, function in functions.items()]
        await until_status(runner, "finishes", "running")
        shutdown = asyncio.create_task(runner.shutdown_and_wait())
        await runner.runs.list()
        release.set()
        assert await shutdown == []
    async with open_runner() as runner:
        assert await states(runner, *runs) == ["queued", "queued", "completed"]


async def test_a_task_function_that_blocks_the_loop_fails_these_tests(runner):
    @runner.task("task")
    async def task(run):
        time.sleep(0.001)  # noqa: ASYNC251

    assert "BlockingError" in (await runner.runs.wait((await task.submit()).id)).error
