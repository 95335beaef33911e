import random
from datetime import timedelta
from itertools import pairwise

import pytest

from library.harness import HOUR, nothing
from quietwork import Cron, Every, Retention, TaskRunner
from quietwork.clock import RETURNED_WITHIN
from quietwork.testing import ManualClock
from support.chaos import repeats
from support.kill_log import all_runs


def undoes_a_jump(shift, offsets):
    """If so, the clock counts as having been wrong, and its slots rightly come again."""
    new = offsets[-1] + shift.total_seconds()
    return any(abs(new - earlier) < RETURNED_WITHIN for earlier in offsets)


@pytest.mark.parametrize("zone", ["America/New_York", "Europe/Berlin", "Australia/Lord_Howe"])
async def test_through_sleep_restarts_and_clock_changes_every_slot_is_accounted_for(tmp_path, zone):
    rng, clock, set_back = random.Random(zone), ManualClock("2026-03-01T00:00:00Z"), 0
    cron, start = Cron("30 1,2 * * *", zone), clock.now()
    cadences = {"catches_up": (cron, True), "lets_go": (cron, False), "every": (Every("12h"), True)}
    retention = Retention(archive_after="never", delete_after="never", per_schedule=10**6)
    while True:
        runner = TaskRunner(tmp_path / "runs.db", clock=clock, retention=retention)
        for name, (cadence, catch_up) in cadences.items():
            runner.task(name, schedule=cadence, catch_up=catch_up)(nothing)
        async with runner:
            offsets = []
            for _ in range(rng.randint(1, 8)):
                await clock.advance(rng.uniform(0.1, 14) * HOUR)
                offsets.append(clock.now().timestamp() - clock.awake())
                if rng.random() < 0.15:
                    if not undoes_a_jump(shift := rng.uniform(-30, 30) * HOUR, offsets):
                        await clock.set_wall(clock.now() + shift)
                        set_back += shift < timedelta()
                else:
                    await clock.suspend(rng.choice([1, 9, 60]) * HOUR)
            if clock.now() - start > timedelta(days=repeats(45, 3653)):
                await clock.advance("3d")
                runs = {name: (await all_runs(runner.runs, task=name))[::-1] for name in cadences}
                break
        await clock.suspend(rng.uniform(0, 40) * HOUR)

    slots = [cron.next_after(start)]
    while (slot := cron.next_after(slots[-1])) <= clock.now():
        slots.append(slot)
    for name in ("catches_up", "lets_go"):
        assert sum(max(1, run.missed) for run in runs[name]) == len(slots)
        assert {run.slot for run in runs[name]} <= set(slots)
    for task_runs in runs.values():
        assert len({run.slot for run in task_runs}) == len(task_runs)
        assert {run.state for run in task_runs} <= {"completed", "skipped"}
    off_grid = [
        b for a, b in pairwise(runs["every"]) if b.slot - a.slot != max(1, b.missed) * 12 * HOUR
    ]
    assert len(off_grid) <= set_back
