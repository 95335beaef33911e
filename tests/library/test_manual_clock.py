import asyncio

import pytest

from library.harness import DAY, HOUR, MINUTE, START
from quietwork import InvalidInput, TaskRunner
from quietwork.testing import ManualClock


async def test_only_advance_moves_awake_time(clock):
    await clock.advance("1m")
    await clock.suspend("1h")
    assert (clock.now(), clock.awake()) == (START + HOUR + MINUTE, 60)
    await clock.set_wall(START - DAY)
    assert (clock.now(), clock.awake()) == (START - DAY, 60)


async def test_timers_fire_in_order_each_at_its_own_time(clock):
    fired = []
    clock.call_later(90, lambda: fired.append(("awake", clock.awake())))
    clock.call_at(START + MINUTE, lambda: fired.append(("wall", clock.awake())))
    clock.call_later(30, pytest.fail).cancel()
    clock.call_later(121, pytest.fail)
    await clock.advance("2m")
    assert fired == [("wall", 60), ("awake", 90)]


async def test_advance_waits_for_a_chain_of_events_threads_and_runs(clock):
    async with TaskRunner(clock=clock) as runner:
        child = runner.task("child")(lambda run: run.call(run.sleep, "1m") or "done")

        @runner.task("parent")
        async def parent(run):
            return (await runner.runs.wait((await child.submit(parent=run.id)).id)).result

        runner.on_events("events", debounce="1s")(lambda _: parent.submit(id="p")).try_send(1)
        await clock.advance("61s")
        assert (await runner.runs.get("p")).result == "done"


async def test_time_waits_for_a_busy_task_function(clock):
    async with TaskRunner(clock=clock) as runner:
        task = runner.task("task", timeout="1s")(lambda run: asyncio.sleep(0.02, "done"))
        run = await task.submit()
        await clock.advance("1h")
        assert (await runner.runs.get(run.id)).result == "done"


async def test_a_task_function_counts_as_idle_while_any_of_its_sleeps_lasts():
    clock = ManualClock(patience="1h")
    async with TaskRunner(clock=clock) as runner, asyncio.timeout(10):

        @runner.task("task")
        async def task(run):
            await asyncio.gather(run.sleep("1s"), run.sleep("2s"))

        run = await task.submit()
        await clock.advance("2s")
        assert (await runner.runs.get(run.id)).state == "completed"


async def test_time_does_not_advance_backwards(clock):
    with pytest.raises(InvalidInput, match="is negative"):
        await clock.advance(-1)
