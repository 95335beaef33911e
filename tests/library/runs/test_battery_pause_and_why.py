"""Waiting for mains power, pausing the runner, and how `why` explains both."""

import asyncio
from types import SimpleNamespace

import pytest

from library.harness import HOUR, MINUTE, SECOND, START, history, nap, nothing, states
from quietwork import Every, NotFound


@pytest.fixture
def power():
    return SimpleNamespace(on_battery=True)


@pytest.fixture
async def laptop(open_runner, power):
    async with open_runner(concurrency=1, on_battery=lambda: power.on_battery) as runner:
        yield runner


async def test_a_run_waits_for_mains_power_without_using_an_attempt(laptop, power, clock):
    held = await laptop.task("heavy", wait_on_battery="1h")(nothing).submit()
    light = await laptop.task("light")(nothing).submit()
    await clock.advance("2m")
    assert await states(laptop, held, light) == ["queued", "completed"]
    assert (await laptop.why("heavy")).slots[0].outcome == "on_battery"
    power.on_battery = False
    await clock.advance("30s")
    held = await laptop.runs.get(held.id)
    assert (held.state, held.attempts, held.started_at) == ("completed", 1, START + 150 * SECOND)


async def test_the_wait_for_mains_power_has_a_limit(laptop, clock):
    run = await laptop.task("heavy", wait_on_battery="5m")(nothing).submit()
    await clock.advance("1h")
    assert (await laptop.runs.get(run.id)).started_at == START + 5 * MINUTE


async def test_plugging_in_after_the_limit_does_not_make_the_runner_spin(laptop, power, clock):
    held = await laptop.task("heavy", wait_on_battery="1m")(nothing).submit()
    # This one falls due with it and goes first, so the held run is due and cannot start.
    await laptop.task("urgent")(nap).submit({"seconds": 600}, priority=0, delay="1m")
    await clock.advance("2m")
    power.on_battery = False
    async with asyncio.timeout(10):
        await clock.advance("10m")
    assert await states(laptop, held) == ["completed"]


async def test_run_now_does_not_wait_for_mains_power(laptop):
    laptop.task("heavy", schedule=Every("1d", initial_delay="1d"), wait_on_battery="1h")(nothing)
    run = await laptop.schedules.run_now("heavy")
    assert (await laptop.runs.wait(run.id)).state == "completed"


async def test_nothing_waits_for_an_unknown_power_source(open_runner):
    async with open_runner(on_battery=lambda: 1 / 0) as runner:
        run = await runner.task("heavy", wait_on_battery="1h")(nothing).submit()
        assert (await runner.runs.wait(run.id)).state == "completed"


async def test_a_pause_starts_nothing_and_lets_what_is_running_finish(runner, clock):
    batches = []
    task = runner.task("task")(nap)
    runner.task("timer", schedule=Every("1h", initial_delay="1h"))(nothing)
    running = await task.submit()
    await clock.advance(0)
    await runner.pause()
    queued = await task.submit()
    runner.on_events("events")(batches.append).try_send(1)
    await clock.advance("3h30m")
    assert await states(runner, running, queued) == ["completed", "queued"]
    assert (batches, await history(runner, task="timer")) == ([], [])
    await runner.resume()
    await clock.advance("1m")
    assert (batches, await states(runner, queued)) == ([[1]], ["completed"])
    (slot,) = (await runner.why("timer")).slots
    assert slot.text == "ran, catching up for 3 slots missed while paused"


async def test_a_run_that_is_claimed_just_as_the_runner_pauses_is_requeued(runner, clock):
    run = await runner.task("task")(nothing).submit(delay="1s")
    runner.remove("task")
    await clock.advance("1s")
    runner.task("task")(nothing)
    await runner.pause()
    await clock.advance(0)
    run = await runner.runs.get(run.id)
    assert (run.state, run.attempts) == ("queued", 0)


async def test_a_pause_outlasts_a_restart(open_runner, clock):
    async with open_runner() as runner:
        await runner.pause()
    async with open_runner() as runner:
        run = await runner.task("task")(nothing).submit()
        await clock.advance("1h")
        assert runner.health().paused
        assert await states(runner, run) == ["queued"]
        assert (await runner.why("task")).summary.startswith("All background work is paused.")


async def test_why_explains_each_recent_slot_and_gives_the_next(runner, clock):
    @runner.task("task", schedule=Every("1h"), timeout="2h")
    async def task(run):
        match (run.slot - START) // HOUR:
            case 1:
                run.skip()
            case 2:
                await run.sleep("70m")
                raise ValueError("no")

    await clock.advance("3h30m")
    await clock.suspend("3h")
    await runner.schedules.pause("task")
    await clock.advance("1h")
    await runner.schedules.resume("task")
    why = await runner.why("task")
    assert [((s.at - START) // HOUR, s.outcome, s.text) for s in reversed(why.slots)] == [
        (0, "ran", "ran"),
        (1, "no_work", "skipped: there was no work"),
        (2, "failed", "failed: ExecutionFailed: ValueError: no"),
        (3, "overlap", "skipped: the run before it had not finished"),
        (6, "caught_up", "ran, catching up for 3 slots missed while asleep or closed"),
        (7, "paused", "skipped: it was paused (1 slot)"),
    ]
    assert (why.summary, why.next_slot) == ("Every 1h.", START + 8 * HOUR)


async def test_why_knows_event_tasks_and_suggests_a_name(runner):
    runner.on_events("index", debounce="1h")(print).try_send(1)
    assert (await runner.why("index")).summary == "It runs when events arrive: 1 queued, 0 dropped."
    with pytest.raises(NotFound, match='Did you mean "index"'):
        await runner.why("indx")
