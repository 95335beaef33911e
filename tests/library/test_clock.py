import asyncio
from datetime import UTC, datetime

import pytest

from library.harness import HOUR, SECOND, START
from quietwork.clock import SystemClock, WallTimer


@pytest.fixture
def sleeps(clock, monkeypatch):
    """The length of each sleep that is asked of the clock."""
    asked, call_later = [], clock.call_later

    def record_and_call(seconds, callback):
        asked.append(seconds)
        return call_later(seconds, callback)

    monkeypatch.setattr(clock, "call_later", record_and_call)
    return asked


async def test_a_wall_timer_sleeps_for_ten_seconds_at_most(clock, sleeps):
    fired = []
    WallTimer(clock, START + 35 * SECOND, lambda: fired.append(clock.now()))
    await clock.advance("1m")
    assert sleeps == [10, 10, 10, 5]
    assert fired == [START + 35 * SECOND]


@pytest.mark.parametrize("jump", [HOUR, -HOUR, 5 * HOUR])
async def test_a_wall_timer_notices_a_jump_within_ten_seconds(clock, jump):
    fired = []
    WallTimer(clock, START + 3 * HOUR, lambda: fired.append(clock.awake()))
    await clock.set_wall(START + jump)
    await clock.advance("1m")
    assert fired == [10]


async def test_a_cancelled_wall_timer_stops_waking_up(clock, sleeps):
    timer = WallTimer(clock, START + HOUR, pytest.fail)
    await clock.advance("15s")
    timer.cancel()
    await clock.advance("2h")
    assert sleeps == [10, 10]


async def test_the_system_clock_waits_for_wall_time_with_a_wall_timer():
    clock, fired = SystemClock(), asyncio.Event()
    instant = clock.now() + SECOND / 50
    assert isinstance(clock.call_at(instant, fired.set), WallTimer)
    await fired.wait()
    assert datetime.now(UTC) >= instant
