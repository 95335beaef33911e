"""Cadences in everyday words are either parsed, or refused with a suggested spelling."""

from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import pytest

from library.harness import START, history, nothing
from quietwork import Cron, Every, InvalidInput, Retention
from quietwork.cadences import parse_cadence
from quietwork.schedules.rows import cadence_from


def slots(cadence):
    if isinstance(cadence, Every):
        return cadence.interval
    found = [START]
    for _ in range(30):
        found.append(cadence.next_after(found[-1]))
    return found


@pytest.mark.parametrize(
    ("words", "meant"),
    [
        *[("Every day", "1d"), ("every 2 hours", "2h"), ("PT15M", "15m"), ("P1DT12H", "36h")],
        *[("1,5h", "90m"), ("1h,5m", "65m"), ("@every 5m", "5m"), ("an hour", "1h")],
        *[("monthly", "0 0 1 * *"), ("every year", "0 0 1 1 *"), ("daily at 9", "0 9 * * *")],
        *[("every day at 5:30pm", "30 17 * * *"), ("weekdays at noon", "0 12 * * 1-5")],
        *[("Mondays and Fridays at 12am", "0 0 * * 1,5"), ("every sunday", "0 0 * * 0")],
        *[("9am daily", "0 9 * * *"), ("weekly on monday", "0 0 * * 1")],
        ("monthly on the 2nd at 9", "0 9 2 * *"),
        *[("0 9 * * SAT-SUN", "0 9 * * 6-7"), ("0 22-2 * * FRI-MON", "0 0-2,22,23 * * 0,1,5,6")],
        *[("0 9 ? NOV-FEB Monday", "0 9 * 1,2,11,12 1"), ("0 9 * * MON-SUN", "0 9 * * *")],
    ],
)
def test_cadences_in_everyday_words_are_parsed(words, meant):
    assert slots(parse_cadence(words)) == slots(Cron(meant) if " " in meant else Every(meant))


@pytest.mark.parametrize(
    "cadence",
    [
        *map(Every, ("1d", "90m", "1500ms")),
        *map(Cron, ("30 13 * * 1-5", "0 9,17 * * MON,WED", "*/15 * * * *", "@hourly", "@yearly")),
        *map(Cron, ("5 * * * *", "0 */2 * * *", "@monthly", "0 9 L * *", "0 9 15 * *")),
        Cron("0 9 * * *", "Asia/Tokyo"),
    ],
)
def test_a_cadences_description_parses_back_to_the_same_cadence(cadence):
    assert slots(parse_cadence(cadence.describe())) == slots(cadence)


@pytest.mark.parametrize(
    ("make", "words", "advice"),
    [
        (Cron, "TZ=UTC 0 9 * * *", 'Cron("0 9 * * *", zone="UTC")'),
        (Cron, "daily at 9", 'Cron("0 9 * * *")'),
        (Cron, "@every 5m", 'Every("5m")'),
        (Cron, "*/5 * * * * *", "use Every"),
        (Every, "monthly", 'Cron("0 0 1 * *")'),
        (parse_cadence, "every other full moon", 'cron expression such as "0 9 * * MON"'),
        (parse_cadence, "daily at 9 and 17:30", "cron expression"),
        (parse_cadence, "P1M", "cron expression"),
    ],
)
def test_an_unsupported_cadence_is_refused_with_a_suggestion(make, words, advice):
    with pytest.raises(InvalidInput) as refusal:
        make(words)
    assert advice in str(refusal.value)


@pytest.mark.parametrize(
    ("make", "words", "spellings"),
    [
        (Every, "15", '"15s" .* "15m"'),
        (parse_cadence, "every 15", '"15s" .* "15m"'),
        (Every, "1M", '"1m" .* "monthly"'),
        (lambda text: Retention(delete_after=text), "6M", '"6m" .* "180d"'),
        (Cron, "*/90 * * * *", '"0 [*] [*] [*] [*]" .*"90m"'),
    ],
)
def test_an_ambiguous_cadence_is_refused_with_both_spellings(make, words, spellings):
    with pytest.raises(InvalidInput, match=spellings):
        make(words)


def test_a_stored_ambiguous_cadence_keeps_its_meaning():
    assert slots(cadence_from('{"cron": "*/90 * * * *", "zone": null}')) == slots(Cron("@hourly"))


def test_a_zone_may_be_a_zoneinfo():
    assert Cron("@daily", zone=ZoneInfo("Europe/Berlin")) == Cron("@daily", "Europe/Berlin")
    assert Cron("@daily", zone=UTC) == Cron("@daily", "UTC")


@pytest.mark.parametrize("by_cron", [False, True])
async def test_changing_a_cadence_causes_no_catch_up(open_runner, clock, by_cron):
    async with open_runner() as runner:
        runner.task("daily", schedule=Cron("30 13 * * *", "UTC"))(nothing)
        runner.task("other")(nothing)
        await runner.schedules.create("other", Cron("30 13 * * *", "UTC"), id="s")
        await clock.advance("28h20m")
        await runner.schedules.update(
            "s", cadence=Cron("0 16 * * *", "UTC") if by_cron else Every("1h")
        )
    async with open_runner() as runner:
        runner.task("daily", schedule=Cron("0 16 * * *", "UTC"))(nothing)
        runner.task("other")(nothing)
        await clock.advance("4h")
        runs = await history(runner)
    assert {run.reason for run in runs} == {"scheduled"}
    assert [run.slot for run in runs if run.task == "daily"][1:] == [
        datetime(2026, 1, 6, 16, tzinfo=UTC)
    ]
