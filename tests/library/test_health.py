import asyncio
from itertools import groupby

import pytest

from library.harness import HOUR, START, fail, nap, nothing
from quietwork import Every, NotFound
from quietwork.calling.waker import sleep


async def test_health_reports_each_tasks_status_and_the_totals(runner, clock):
    runner.on_events("events", debounce="1h")(print).try_send(1)
    runner.task("timer", schedule=Every("1h", initial_delay="1h"))(nothing)
    busy, bad = runner.task("busy", concurrency=1)(nap), runner.task("bad")(fail)
    for task in (busy, busy, bad, bad):
        await task.submit()
    await clock.advance(0)
    health = await asyncio.to_thread(runner.health)
    assert [
        (task.name, task.kind, task.status, task.queue_depth, task.last_run, task.next_run)
        for task in health.tasks
    ] == [
        ("events", "event", "queued", 1, None, None),
        ("timer", "scheduled", "idle", 0, None, START + HOUR),
        ("busy", "on_demand", "running", 1, START, None),
        ("bad", "on_demand", "error", 0, START, None),
    ]
    assert (health.task_count, health.active_count, health.error_count) == (4, 1, 2)
    assert not health.healthy
    with pytest.raises(NotFound, match='Did you mean "timer"'):
        health.task("timr")


async def test_a_runs_success_clears_the_error_and_keeps_the_count(runner):
    task = runner.task("divide")(lambda run, by: 1 / by)
    for by in (0, 1):
        await runner.runs.wait((await task.submit({"by": by})).id)
    health = runner.health().task("divide")
    assert (health.status, health.error, health.error_count) == ("idle", None, 1)


async def test_watch_health_gives_each_status_and_ends_at_shutdown(runner, clock):
    @runner.on_events("index", debounce="1s")
    async def index(batch):
        await sleep(clock, 1)
        raise ValueError

    changes = runner.watch_health()
    index.try_send(1)
    await clock.advance("2s")
    await runner.shutdown_and_wait()
    statuses = [health.task("index").status async for health in changes]
    assert [status for status, _ in groupby(statuses)] == ["idle", "queued", "running", "error"]


async def test_nothing_is_running_after_shutdown(runner, clock):
    runner.on_events("events")(lambda _: sleep(clock, 60)).try_send(1)
    await runner.task("runs")(nap).submit()
    await clock.advance(0)
    assert runner.health().active_count == 2
    await runner.shutdown_and_wait()
    assert runner.health().active_count == 0


async def test_the_last_run_and_the_queue_depth_survive_a_restart(open_runner, clock):
    async with open_runner() as runner:
        task = runner.task("task")(nothing)
        await task.submit()
        await task.submit(delay="1d")
        await clock.advance("1h")
    runner = open_runner()
    runner.task("task")(nothing)
    async with runner:
        health = runner.health().task("task")
    assert (health.last_run, health.queue_depth) == (START, 1)
