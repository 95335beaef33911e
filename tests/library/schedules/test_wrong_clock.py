"""A clock that was set ahead for a while, and then corrected."""

import pytest

from library.harness import DAY, HOUR, MINUTE, START, history, nothing
from quietwork import Cron, Every


@pytest.mark.parametrize(
    ("ahead", "restarts"), [(365 * DAY, False), (365 * DAY, True), (6 * HOUR, False)]
)
async def test_the_next_true_slot_fires_and_history_is_kept(open_runner, clock, ahead, restarts):
    runner = open_runner()
    runner.task("cron", schedule=Cron("0 * * * *", "UTC"))(nothing)
    runner.task("grid", schedule=Every("1h", start=START + HOUR, end=START + 9 * DAY))(nothing)
    old = runner.task("old")(nothing)
    async with runner:
        await (await old.enqueue()).result()
        await clock.advance("2d")
        for shift in () if restarts else (ahead, -ahead):
            await clock.set_wall(clock.now() + shift)
            await clock.advance("1m")
    for shift in (ahead, -ahead) if restarts else ():
        await clock.set_wall(clock.now() + shift)
        async with runner:
            await clock.advance("1m")
    async with runner:
        await clock.advance(HOUR - 2 * MINUTE)
        for name in ("cron", "grid"):
            assert (await history(runner, task=name))[-1].slot == START + 2 * DAY + HOUR
        assert len(await history(runner, task="old")) == 1
        assert runner.health().healthy


async def test_a_schedule_that_a_wrong_clock_ended_continues(runner, clock):
    runner.task("only", schedule=Cron("0 * * * *", "UTC", end=START + DAY))(nothing)
    for shift in (365 * DAY, -365 * DAY):
        await clock.set_wall(clock.now() + shift)
    assert (await runner.schedules.get("only")).next_slot == START + HOUR


async def test_a_long_absence_counts_for_retention_a_day_later(open_runner, clock):
    runner = open_runner()
    task, kept = runner.task("task")(nothing), []
    for absence in ("40d", "25h", "1h"):
        async with runner:
            await task.enqueue()
            await clock.advance("1m")
            kept.append(len(await history(runner, include_archived=True)))
        await clock.suspend(absence)
    assert kept == [1, 2, 2]


async def test_health_warns_of_a_cron_that_is_delayed_by_a_clock_set_back(runner, clock):
    runner.task("cron", schedule=Cron("0 * * * *", "UTC"))(nothing)
    await clock.advance("1h")
    await clock.set_wall(clock.now() - 5 * HOUR)
    assert [warning.code for warning in runner.health().warnings] == ["clock"]
    await clock.advance("6h")
    assert (runner.health().healthy, len(await history(runner))) == (True, 2)
