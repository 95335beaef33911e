"""Conditions, rate limits and replacing."""

import asyncio

import pytest
from hypothesis import given
from hypothesis import strategies as st

from library.harness import HOUR, START, echo, history, nothing, states
from quietwork import InvalidInput, Retry, TaskRunner
from quietwork.testing import ManualClock


async def test_a_run_starts_only_while_all_of_its_conditions_hold(runner, clock):
    task = runner.task("upload", needs=["online", "signed in"])(nothing)
    run = await task.submit()
    runner.conditions.set("online", True)
    await clock.advance("1d")
    assert await states(runner, run) == ["queued"]
    health, why = runner.health(), await runner.why("upload")
    assert health.healthy
    assert health.conditions == {"online": True, "signed in": False}
    assert health.task("upload").waits_for == 'the condition "signed in"'
    assert '1 run waiting for the condition "signed in".' in why.summary
    assert "signed in" in why.slots[0].text

    await asyncio.to_thread(runner.conditions.set, "signed in", True)
    assert (await runner.runs.wait(run.id)).attempts == 1
    runner.conditions.set("online", False)
    run = await task.submit()
    await clock.advance("1h")
    assert await states(runner, run) == ["queued"]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"needs": "online"}, 'such as ["online"]'),
        ({"rate_limit": 10}, 'Try "10/1m"'),
        ({"rate_limit": "0/1m"}, "from 1 to"),
        ({"rate_limit": "1/soon"}, "is not a duration"),
    ],
)
def test_a_bad_option_is_refused(options, words):
    with pytest.raises(InvalidInput) as caught:
        TaskRunner().task("task", **options)
    assert words in str(caught.value)


async def test_a_rate_limit_holds_across_a_restart_and_delays_no_other_task(open_runner, clock):
    runner = open_runner()
    task = runner.task("call", rate_limit="2/minute")(nothing)
    async with runner:
        await task.submit()
        await clock.advance("20s")
        await asyncio.gather(*(task.submit() for _ in range(4)))
        await clock.advance("1s")
        assert runner.health().task("call").waits_for == (
            "its rate limit of 2/1m, until 08:01:00 UTC"
        )
        assert "3 runs waiting for its rate limit" in (await runner.why("call")).summary
        await (await runner.task("other")(nothing).enqueue()).result()
    async with runner:
        await clock.advance("5m")
        starts = [(run.started_at - START).seconds for run in await history(runner, task="call")]
        assert sorted(starts) == [0, 20, 60, 80, 120]
        assert runner.health().task("call").waits_for is None


async def test_a_run_that_is_postponed_before_it_starts_does_not_count_toward_the_rate_limit(
    open_runner, clock
):
    async with open_runner(on_battery=lambda: True) as runner:
        run = await runner.task("call", rate_limit="1/1h", wait_on_battery="1m")(nothing).submit()
        await clock.advance("1m")
        assert await states(runner, run) == ["completed"]


async def test_a_clock_that_is_set_back_does_not_stretch_a_rate_limit(runner, clock):
    task = runner.task("call", rate_limit="1/1m")(nothing)
    runs = [await task.submit(), await task.submit()]
    await clock.advance(0)
    await clock.set_wall(START - 24 * HOUR)
    await clock.advance("1m")
    assert await states(runner, *runs) == ["completed"] * 2


@given(st.integers(1, 5), st.integers(1, 6), st.lists(st.integers(0, 40), min_size=1, max_size=12))
async def test_runs_start_as_early_as_the_rate_limit_allows_and_no_earlier(
    limit, concurrency, gaps
):
    clock, starts = ManualClock(START), []
    async with TaskRunner(clock=clock, concurrency=concurrency) as runner:

        @runner.task("call", rate_limit=f"{limit}/1m")
        async def call(run, asked: float):
            free = starts[-limit] + 60 if len(starts) >= limit else 0
            starts.append(clock.awake())
            assert starts[-1] == max(asked, free)

        for gap in gaps:
            await clock.advance(gap)
            await call.enqueue(clock.awake())
        await clock.advance("1h")
        assert [run.state for run in await history(runner)] == ["completed"] * len(gaps)


@pytest.fixture
def save(runner):
    @runner.task("save", retry=Retry(delays=["10s"]))
    async def save(run, text: str):
        await run.sleep(60)
        assert text != "bad" or run.attempt > 1
        return text

    return save.using(dedupe_key="page", on_duplicate="replace")


async def test_a_queued_run_takes_the_new_arguments(runner, save, clock):
    first = await save.submit({"text": "a"}, delay="1s")
    second = await save.submit({"text": "b"})
    assert (second.id, second.duplicate, second.title) == (first.id, True, "save: b")
    await clock.advance("2m")
    assert [run.result for run in await history(runner)] == ["b"]
    with pytest.raises(InvalidInput, match="needs a `dedupe_key`"):
        await save.submit({"text": "c"}, dedupe_key=None)


@pytest.mark.parametrize("end", ["complete", "retry", "cancel"])
async def test_replacing_a_running_run_queues_one_follow_up_with_the_latest_arguments(
    runner, save, clock, end
):
    first = await save.submit({"text": "bad" if end == "retry" else "a"})
    await clock.advance("1s")
    second = await save.submit({"text": "b"})
    assert (second.state, second.cause, second.duplicate) == ("queued", "follows", False)
    await clock.advance("64s" if end == "retry" else "1s")
    assert (await save.submit({"text": "c"})).id == second.id
    assert (await save.submit({"text": "d"}, on_duplicate="keep")).id == first.id
    assert "the run before it" in (await runner.why("save")).slots[0].text
    if end == "cancel":
        await runner.runs.cancel(first.id)
    await clock.advance("5m")
    first, second = await history(runner)
    assert (second.result, second.cause, second.started_at) == ("c", None, first.ended_at)


async def test_a_cancelled_follow_up_is_replaced_by_a_new_one(runner, save, clock):
    await save.enqueue("a")
    await clock.advance("1s")
    await runner.runs.cancel((await save.enqueue("b")).id)
    await save.enqueue("c")
    await clock.advance("5m")
    assert [run.result for run in await history(runner)] == ["a", None, "c"]


async def test_a_run_with_steps_keeps_its_arguments(runner, clock):
    @runner.task("task")
    async def task(run, value):
        kept = await run.step("keep", echo, run, value)
        await run.defer("1m")
        return [kept, value]

    for value in (1, 2):
        await task.using(dedupe_key="k", on_duplicate="replace").enqueue(value)
        await clock.advance("1s")
    await clock.advance("5m")
    assert [run.result for run in await history(runner)] == [[1, 1], [2, 2]]
