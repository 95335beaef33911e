import json
from datetime import datetime, timedelta
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from library.harness import START
from quietwork import Cron, Every, InvalidInput, Once, jitter_offset
from quietwork.cadences import parse_cadence
from quietwork.durations import MILLISECOND, format_duration, parse_duration


def cases(name):
    return json.loads((Path(__file__).parent / "cases" / name).read_text("utf-8"))["cases"]


@pytest.mark.parametrize("case", cases("jitter.json"), ids=lambda case: case["fnv1a_64"])
def test_jitter_is_the_hash_of_the_name(case):
    offset = jitter_offset(case["name"], case["interval_ms"] * MILLISECOND, case["percent"])
    assert offset == case["offset_ms"] * MILLISECOND


@pytest.mark.parametrize("case", cases("cron.json"), ids=lambda case: case["id"])
def test_cron_follows_debians_rules(case):
    cron, slot = Cron(case["expression"], zone=case["zone"]), datetime.fromisoformat(case["start"])
    slots = [slot := cron.next_after(slot) for _ in case["next"]]
    assert slots == [datetime.fromisoformat(text) for text in case["next"]]


def test_a_cadence_describes_itself():
    assert Every("90m").describe() == "Every 1h30m"
    assert Cron("0 9 * * MON", zone="UTC").describe() == "At 09:00 on Monday (UTC)"
    assert Once(START).describe() == "Once, at 2026-01-05 08:00:00 UTC"


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Cron("61 * * * *"), "cron: .*bad minute"),
        (lambda: Cron("0 0 9 * * *"), "cron: .*has 6 fields"),
        (lambda: Cron(""), "cron: .*has 0 fields"),
        (lambda: Cron("0 0 30 2 *"), "cron: .*day-of-month"),
        (lambda: Cron("0 0 */20 * 1#2"), "cron: .*never fires"),
        (lambda: Cron("@dayly"), 'cron: .*Did you mean "@daily"'),
        (lambda: Cron(5), "cron: expected text"),
        (lambda: Cron("@daily", zone="Europe/Berln"), 'zone: .*Did you mean "Europe/Berlin"'),
        (lambda: Cron("@daily", zone="Europe"), "zone: no time zone"),
        (lambda: Every(0), "interval: must be at least 1 ms"),
        (lambda: Every("soon"), "interval: 'soon' is not a duration"),
        (lambda: Every("1h", initial_delay=-1), "initial_delay: -1 is negative"),
        (lambda: Every("1h", jitter_percent=101), "jitter_percent: .*from 0 to 100"),
        (lambda: Once(START.replace(tzinfo=None)), "at: expected a datetime with a time zone"),
        (lambda: Once("teatime"), "at: 'teatime' is not a time"),
    ],
)
def test_a_bad_cadence_is_refused_by_field(make, message):
    with pytest.raises(InvalidInput, match=f"^{message}"):
        make()


@pytest.mark.parametrize(
    ("written", "seconds"),
    [
        ("90s", 90),
        ("1h30m", 5400),
        ("2 days", 172_800),
        ("hourly", 3600),
        ("1 hour and 5 minutes", 3900),
        ("250ms", 0.25),
        (1.5, 1.5),
        (timedelta(minutes=2), 120),
    ],
)
def test_a_duration_is_a_timedelta_seconds_or_text(written, seconds):
    assert parse_duration(written) == timedelta(seconds=seconds)


@pytest.mark.parametrize("written", ["", "1x", "h", "-1s", True, None, float("nan"), 1e300])
def test_other_values_are_refused_as_durations(written):
    with pytest.raises(InvalidInput, match=r"^delay: "):
        parse_duration(written, "delay")


@given(st.integers(0, 10**11))
def test_a_formatted_duration_reads_back(ms):
    assert parse_duration(format_duration(ms * MILLISECOND)) == ms * MILLISECOND


def test_typed_text_is_a_duration_or_a_cron():
    assert parse_cadence("30m") == Every(1800)
    assert parse_cadence("1 hour and 5 minutes") == Every(3900)
    assert parse_cadence("0 9 1 1 1") == Cron("0 9 1 1 1")
