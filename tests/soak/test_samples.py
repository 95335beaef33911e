import pytest

from soak.samples import MAX_LOG_KB, growth


@pytest.mark.parametrize(
    ("name", "values", "grew"),
    [
        ("memory MB", [80 + n / 4 for n in range(30)], True),
        ("memory MB", [80] * 29 + [120], False),
        ("descriptors", [30 + n // 10 for n in range(30)], True),
        ("threads", [20, 21] * 15, False),
        ("rows of events in workspace.db", [100 + 3 * n for n in range(30)], True),
        ("logs kB", [100 * n for n in range(30)], False),
        ("logs kB", [MAX_LOG_KB + 1] * 30, True),
    ],
)
def test_a_slow_rise_is_growth_and_a_spike_is_not(name, values, grew):
    assert bool(growth([{name: value} for value in values])) == grew
