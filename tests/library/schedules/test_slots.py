"""Declared schedules on a laptop that sleeps, quits and has its clock set."""

import pytest

from library.harness import DAY, HOUR, MINUTE, SECOND, START, history, nap, nothing, states
from quietwork import Cron, Every, InvalidInput, Once, jitter_offset


async def slots(runner):
    return [run.slot for run in await history(runner)]


async def outcomes(runner):
    return [(run.state, run.reason, run.cause, run.missed) for run in await history(runner)]


@pytest.fixture
def launch(open_runner):
    def launch(schedule, **options):
        runner = open_runner()
        runner.task("task", schedule=schedule, **options)(nothing)
        return runner

    return launch


async def test_jitter_moves_the_first_slot_and_the_rest_are_exact_multiples(launch, clock):
    async with launch(Every("1h", initial_delay="1m", jitter_percent=10)) as runner:
        await clock.advance("3h")
        first = START + MINUTE + jitter_offset("task", "1h", 10)
        assert await slots(runner) == [first, first + HOUR, first + 2 * HOUR]
        assert all(run.started_at == run.slot for run in await history(runner))


async def test_a_cron_fires_in_its_zone(launch, clock):
    async with launch(Cron("0 10 * * MON,WED", zone="Europe/Berlin")) as runner:
        await clock.advance("6d")
        assert await slots(runner) == [START + HOUR, START + HOUR + 2 * DAY]


async def test_once_fires_once_whatever_the_restarts(launch, clock):
    for _ in range(3):
        async with launch(Once(START + 90 * MINUTE)) as runner:
            await clock.advance("1h")
            found = await slots(runner)
    assert found == [START + 90 * MINUTE]


async def test_a_six_hour_task_in_an_app_open_four_hours_a_day_keeps_firing(launch, clock):
    for _ in range(5):
        async with launch(Every("6h", initial_delay="6h")) as runner:
            await clock.advance("4h")
            runs = await history(runner, state="completed")
        await clock.suspend("20h")
    assert [run.started_at for run in runs] == [START + n * DAY for n in range(1, 5)]


async def test_a_daily_task_in_an_app_opened_ten_times_a_day_runs_once_a_day(launch, clock):
    for _ in range(30):
        async with launch(Every("24h", initial_delay="1m")) as runner:
            await clock.advance("24m")
            found = await slots(runner)
        await clock.suspend("2h")
    assert found == [START + MINUTE + n * DAY for n in range(3)]


async def test_a_weekend_asleep_causes_one_catch_up_and_times_nothing_out(launch, clock):
    async with launch(Every("1h", initial_delay="1h")) as runner:
        long = await runner.task("long", timeout="2m", idle_timeout="2m")(nap).submit()
        await clock.suspend("60h30m")
        await clock.advance("1m")
        assert await states(runner, long) == ["completed"]
        assert (await outcomes(runner))[1:] == [("completed", "catch_up", None, 60)]
        assert runner.health().task("task").next_run == START + 61 * HOUR


async def test_a_cron_counts_the_slots_that_it_missed(launch, clock):
    async with launch(Cron("30 * * * *", zone="UTC")) as runner:
        await clock.suspend("5h")
        assert await outcomes(runner) == [("completed", "catch_up", None, 5)]


async def test_without_catch_up_missed_slots_are_only_recorded(launch, clock):
    async with launch(Every("1h", initial_delay="1h"), catch_up=False) as runner:
        await clock.suspend("3h30m")
        await clock.advance("30m")
        await clock.suspend("2h")
        assert await outcomes(runner) == [
            ("skipped", "scheduled", "missed", 3),
            ("completed", "scheduled", None, 0),
            ("skipped", "scheduled", "missed", 1),
            ("completed", "scheduled", None, 0),
        ]


async def test_a_slot_is_skipped_while_the_run_before_it_is_unfinished(runner, clock):
    runner.task("task", schedule=Every("40s"))(nap)
    await clock.advance("80s")
    assert [(run.state, run.cause) for run in await history(runner)] == [
        ("completed", None),
        ("skipped", "overlap"),
        ("running", None),
    ]


async def test_a_clock_set_back_repeats_no_cron_slot(launch, clock):
    async with launch(Cron("@hourly", zone="UTC")) as runner:
        await clock.advance("2h30m")
        await clock.set_wall(START)
        await clock.advance("3h")
        assert await slots(runner) == [START + n * HOUR for n in (1, 2, 3)]


@pytest.mark.parametrize("back", [10 * MINUTE, 2 * HOUR, 400 * DAY])
async def test_a_clock_set_back_neither_repeats_nor_postpones_an_every(launch, clock, back):
    async with launch(Every("1h")) as runner:
        await clock.advance("2h")
        await clock.set_wall(clock.now() - back)
        assert len(await slots(runner)) == 3
        await clock.advance("2h")
        found = await slots(runner)
        assert len(found) == len(set(found)) == 5


async def test_a_clock_set_back_while_closed_postpones_nothing(launch, clock):
    async with launch(Every("1h")):
        await clock.advance("1m")
    await clock.set_wall(START - 30 * DAY)
    async with launch(Every("1h")) as runner:
        await clock.advance("1h")
        assert len(await slots(runner)) == 2


async def test_a_changed_cadence_counts_from_the_last_slot(launch, clock):
    async with launch(Every("1h")):
        await clock.advance("30m")
    async with launch(Every("3h")) as runner:
        assert runner.health().task("task").next_run == START + 3 * HOUR


async def test_registering_again_keeps_the_pause(launch, clock):
    async with launch(Every("1h", initial_delay="1h")) as runner:
        await runner.schedules.pause("task")
    async with launch(Every("1h", initial_delay="1h")) as runner:
        await clock.advance("5h")
        assert await history(runner) == []


async def test_registering_without_a_schedule_deletes_it(launch, clock):
    async with launch(Every("1h", initial_delay="1h")):
        await clock.suspend(0)
    await clock.suspend("5h")
    async with launch(None) as runner:
        await clock.advance("1h")
        assert (await runner.schedules.list(), await history(runner)) == ([], [])


async def test_a_removed_task_makes_no_runs_and_catches_up_when_it_is_back(launch, clock):
    async with launch(Every("1h", initial_delay="1h")) as runner:
        runner.remove("task")
        await clock.advance("2h30m")
        assert await history(runner) == []
        runner.task("task", schedule=Every("1h", initial_delay="1h"))(nothing)
        await clock.advance(0)
        assert await outcomes(runner) == [("completed", "catch_up", None, 2)]


@pytest.mark.parametrize(("tasks", "step"), [(3, 2 * SECOND), (40, 1.5 * SECOND)])
async def test_overdue_work_is_spread_over_a_minute_at_most(runner, clock, tasks, step):
    for number in range(tasks):
        runner.task(f"task {number}", schedule=Every("1d", initial_delay="1h"))(nothing)
    await clock.suspend("2h")
    await clock.advance("1m")
    starts = sorted(run.started_at for run in await history(runner))
    assert starts == [START + 2 * HOUR + index * step for index in range(tasks)]


async def test_a_scheduled_task_function_cannot_require_arguments(runner):
    with pytest.raises(InvalidInput, match=r"^arguments\.page: field required"):
        runner.task("task", schedule=Every("1h"))(lambda run, page: None)
    assert runner.health().task_count == 0
