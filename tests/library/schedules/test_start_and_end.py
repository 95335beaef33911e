from datetime import UTC, datetime

import pytest

from library.harness import DAY, HOUR, MINUTE, START, history, nothing
from quietwork import Cron, Every, InvalidInput

BOUNDS = {"start": START + 2 * HOUR, "end": START + 4 * HOUR}
both = pytest.mark.parametrize(
    "cadence", [Every("1h", **BOUNDS), Cron("0 * * * *", "UTC", **BOUNDS)]
)


@both
async def test_slots_fall_from_the_start_to_the_end(open_runner, clock, cadence):
    runner, slots = open_runner(), [START + n * HOUR for n in (2, 3, 4)]
    runner.task("task")(nothing)
    async with runner:
        assert await runner.schedules.preview(cadence, 9) == slots
        await runner.schedules.create("task", cadence, id="s")
    async with runner:
        await clock.advance("1d")
        assert [run.slot for run in await history(runner)] == slots
        schedule = await runner.schedules.get("s")
        assert (schedule.cadence, schedule.next_slot) == (cadence, None)
    assert cadence.describe().endswith(
        "from 2026-01-05 10:00:00 UTC, until 2026-01-05 12:00:00 UTC"
    )


@both
async def test_a_sleep_past_the_end_is_caught_up_to_the_end(runner, clock, cadence):
    runner.task("task", schedule=cadence)(nothing)
    await clock.suspend("3d")
    await clock.advance("1d")
    assert [(run.slot, run.missed) for run in await history(runner)] == [(BOUNDS["end"], 3)]


async def test_the_slots_of_an_every_stay_aligned_with_its_start(runner, clock):
    runner.task("task", schedule=Every("1h", start=START - 3 * DAY + 10 * MINUTE))(nothing)
    runner.task("over", schedule=Every("1h", end=START - MINUTE))(nothing)
    await clock.advance("15m")
    await clock.set_wall(START - 95 * MINUTE)
    await clock.advance("3h")
    assert [run.slot - START for run in await history(runner)] == [10 * MINUTE, 70 * MINUTE]


def test_bounds_are_read_in_the_crons_zone_and_checked():
    cron = Cron("0 9 * * *", "Asia/Tokyo", start="2030-01-02 09:00")
    assert cron.next_after(START) == cron.start == datetime(2030, 1, 2, tzinfo=UTC)
    with pytest.raises(InvalidInput, match=r"end: .* is before the start"):
        Every("1h", start="2030-01-02", end="2030-01-01")
    with pytest.raises(InvalidInput, match="start: 'soon' is not a time"):
        Cron("@daily", "UTC", start="soon")
