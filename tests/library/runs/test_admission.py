"""Runs that are recovered from a crash start one at a time, so a new crash has only one suspect."""

import pytest

from quietwork.runs.admission import Capacity, Queued, admit


@pytest.mark.parametrize(
    ("crashes", "running", "started"),
    [
        ([0, 0, 0, 0], None, [0, 1, 2]),
        ([1, 1, 0], None, [0, 2]),
        ([1, 0], "recovered", [1]),
        ([2, 0], None, [0]),
        ([2, 0], "fresh", []),
        ([0, 2, 0], None, [0]),
    ],
)
def test_recovered_runs_start_one_at_a_time_and_run_alone_after_two_crashes(
    crashes, running, started
):
    ready = [Queued(5, number, "task", count) for number, count in enumerate(crashes)]
    room = Capacity(
        free=3,
        lanes={"task": "task"},
        free_in_lane={},
        empty=running is None,
        recovering=running == "recovered",
    )
    assert admit(ready, room, 0, {}) == (started, {})
