"""Schedules that are made and changed at run time."""

import pytest

from library.harness import HOUR, START, history, nothing
from quietwork import Cron, Every, InvalidInput, NotFound, Once

HOURLY = Every("1h", initial_delay="1h")


async def export(run, page: str = "all"):
    return page


@pytest.fixture
def schedules(runner):
    runner.task("export")(export)
    return runner.schedules


async def test_a_schedule_runs_with_its_arguments_after_a_restart(open_runner, clock):
    async with open_runner() as runner:
        runner.task("export")(export)
        made = await runner.schedules.create("export", HOURLY, {"page": "Keep.md"})
    async with open_runner() as runner:
        runner.task("export")(export)
        assert await runner.schedules.get(made.id) == made
        await clock.advance("2h")
        runs = await history(runner, schedule=made.id)
    assert [(run.title, run.result) for run in runs] == [("export: Keep.md", "Keep.md")] * 2


async def test_max_runs_ends_a_schedule_until_it_is_raised(runner, schedules, clock):
    await schedules.create("export", HOURLY, id="s", max_runs=2)
    await clock.advance("150m")
    ended = await schedules.get("s")
    assert (ended.run_count, ended.next_slot) == (2, None)
    await schedules.update("s", max_runs=3)
    await clock.advance("1d")
    assert [run.slot for run in await history(runner)] == [START + n * HOUR for n in (1, 2, 3)]


async def test_a_once_in_the_past_catches_up(runner, schedules, clock):
    await schedules.create("export", Once(START - HOUR))
    await clock.advance("1d")
    assert [(run.reason, run.state) for run in await history(runner)] == [("catch_up", "completed")]


async def test_a_list_is_paged_by_id_and_filtered_by_task(runner, schedules):
    runner.task("other", schedule=HOURLY)(nothing)
    for name in "cab":
        await schedules.create("export", HOURLY, id=name)
    assert [s.id for s in await schedules.list(limit=2)] == ["a", "b"]
    assert [s.id for s in await schedules.list(after="b")] == ["c", "other"]
    assert [s.id for s in await schedules.list(task="other")] == ["other"]


async def test_an_update_counts_from_the_last_slot_and_renews_the_title(schedules, clock):
    await schedules.create("export", HOURLY, {"page": "a"}, id="s")
    await clock.advance("90m")
    changed = await schedules.update("s", cadence=Every("3h"), arguments={"page": "b"})
    assert (changed.next_slot, changed.title) == (START + 4 * HOUR, "export: b")


@pytest.mark.parametrize(
    "bad", [{"arguments": {"page": 1}}, {"max_runs": 0}, {"catch_up": "no"}, {"titel": "x"}]
)
async def test_a_failed_update_changes_nothing(schedules, bad):
    before = await schedules.create("export", HOURLY, id="s")
    with pytest.raises(InvalidInput, match=next(iter(bad))):
        await schedules.update("s", cadence=Every("5m"), **bad)
    assert await schedules.get("s") == before


async def test_slots_that_pass_while_paused_are_recorded_as_skipped(runner, schedules, clock):
    await schedules.create("export", HOURLY, id="s")
    assert (await schedules.pause("s")).paused
    await clock.advance("3h30m")
    assert (await schedules.resume("s")).next_slot == START + 4 * HOUR
    await clock.advance("30m")
    assert [(run.state, run.cause, run.missed) for run in await history(runner)] == [
        ("skipped", "paused", 3),
        ("completed", None, 0),
    ]


async def test_run_now_moves_no_slot(runner, schedules):
    before = await schedules.create("export", HOURLY, {"page": "a"}, id="s", max_runs=1)
    run = await runner.runs.wait((await schedules.run_now("s")).id)
    assert (run.reason, run.schedule, run.result) == ("manual", "s", "a")
    assert await schedules.get("s") == before


async def test_a_deleted_schedule_keeps_its_runs_and_makes_no_more(runner, schedules, clock):
    await schedules.create("export", HOURLY, id="s")
    await clock.advance("1h")
    await schedules.delete("s")
    await clock.advance("5h")
    assert len(await history(runner)) == 1
    with pytest.raises(NotFound, match='no schedule "s"'):
        await schedules.get("s")


async def test_a_schedule_without_its_task_is_kept_and_flagged(open_runner, clock):
    async with open_runner() as runner:
        runner.task("export")(export)
        await runner.schedules.create("export", HOURLY, id="s")
    async with open_runner() as runner:
        await clock.advance("5h")
        assert [(s.id, s.registered) for s in await runner.schedules.list()] == [("s", False)]
        assert await history(runner) == []
        assert "No task of this name" in (await runner.why("export")).summary


async def test_a_declared_schedule_is_changed_only_where_it_is_declared(runner, schedules):
    runner.task("tidy", schedule=HOURLY)(nothing)
    with pytest.raises(InvalidInput, match="set where its task is registered"):
        await schedules.update("tidy", cadence=Every("1m"))
    with pytest.raises(InvalidInput, match="set where its task is registered"):
        await schedules.delete("tidy")
    runner.remove("tidy")
    await schedules.delete("tidy")
    assert await schedules.list() == []


async def test_a_preview_gives_the_next_three_slots(schedules):
    slots = await schedules.preview(Cron("0 */2 * * *", zone="UTC"))
    assert slots == [START + n * HOUR for n in (2, 4, 6)]
    limited = await schedules.create("export", HOURLY, max_runs=1)
    assert await schedules.preview(limited) == [START + HOUR]


@pytest.mark.parametrize(
    ("field", "value"),
    [
        ("cadence", "1h"),
        ("arguments", {"pag": "a"}),
        ("arguments", {"page": object()}),
        ("id", "taken"),
        ("id", "export"),
        ("max_runs", 0),
        ("title", ""),
    ],
)
async def test_a_bad_schedule_is_refused_by_field_and_stores_nothing(schedules, field, value):
    taken = await schedules.create("export", HOURLY, id="taken")
    with pytest.raises(InvalidInput, match=f"^{field}[:.]"):
        await schedules.create("export", **{"cadence": Every("5m"), field: value})
    assert await schedules.list() == [taken]
