"""What is stored about a run, the hooks that are called when it finishes, and its retention."""

import asyncio

import pytest

from library.harness import HOUR, SECOND, START, fail, history, nap, nothing, states
from quietwork import Every, NotFound, Retention


async def test_the_record_is_readable_during_the_run_and_after_a_restart(open_runner, clock):
    def report(run):
        run.log("began")
        run.section("summary", "draft")
        run.progress(1, 2, "half")
        run.count(messages=1, tokens=10)
        run.call(run.sleep, "30s")
        run.log("ended \udc80")
        run.section("summary", "final")
        run.count(messages=1, tool_calls=3, tokens=5)
        return "done"

    async with open_runner() as runner:
        await runner.task("report")(report).submit(id="r")
        await clock.advance("1s")
        assert await runner.runs.section("r", "summary") == "draft"
        assert runner.health().task("report").progress.message == "half"
        await clock.advance("1m")
    async with open_runner() as runner:
        run = await runner.runs.get("r")
        assert (run.messages, run.tool_calls, run.tokens) == (2, 3, 15)
        assert (run.result, run.runtime, run.sections) == ("done", 30 * SECOND, ("summary",))
        assert (run.progress.done, run.progress.total) == (1, 2)
        assert [(entry.at, entry.text) for entry in await runner.runs.log("r")] == [
            (START, "began"),
            (START + 30 * SECOND, "ended \\udc80"),
        ]
        assert await runner.runs.section("r", "summary") == "final"
        with pytest.raises(NotFound, match='Did you mean "summary"'):
            await runner.runs.section("r", "sumary")


async def test_a_log_keeps_its_last_ten_thousand_entries(runner, clock):
    @runner.task("chatty")
    async def chatty(run):
        for number in range(10_050):
            run.log(str(number))
            if number == 100:
                await run.sleep(1)

    run = await chatty.submit()
    await clock.advance(1)
    first = await runner.runs.log(run.id, limit=2)
    assert [(entry.offset, entry.text) for entry in first] == [(50, "50"), (51, "51")]
    assert [entry.text for entry in await runner.runs.log(run.id, offset=10_049)] == ["10049"]


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (lambda run: run.progress(-1), "done: expected a whole number"),
        (lambda run: run.count(tokens=0.5), "tokens: expected a whole number"),
        (lambda run: run.section("a", "x" * 1_000_001), "past the limit of 1 MB"),
        (lambda run: [run.section(str(n), "") for n in range(101)], "at most 100 sections"),
    ],
)
async def test_a_bad_report_raises_in_the_task_function(runner, misuse, message):
    run = await runner.task("task")(misuse).submit()
    assert message in (await runner.runs.wait(run.id)).error


async def test_a_task_function_may_skip_even_from_inside_a_task_group(runner):
    @runner.task("task")
    async def task(run):
        async with asyncio.TaskGroup():
            run.skip()

    run = await runner.runs.wait((await task.submit()).id)
    assert (run.state, run.cause, run.error) == ("skipped", "no_work", None)


async def test_each_hook_is_called_once_for_each_run_that_it_applies_to(runner, clock):
    completed, failed, settled = [], [], []
    runner.on_completed(lambda run: completed.append(run.id))
    runner.on_failed(lambda run: failed.append(run.id))

    @runner.on_settled
    async def note(run):
        settled.append(run.id)

    await runner.task("good")(nothing).submit(id="good")
    await runner.task("bad")(fail).submit({"message": "503"}, id="bad")
    slow = runner.task("slow", timeout="30s")(nap)
    await slow.submit(id="slow")
    await clock.advance("1m")
    await runner.runs.cancel((await slow.submit(id="cancelled")).id)
    await clock.advance(0)
    assert (completed, failed) == (["good"], ["bad", "slow"])
    assert settled == ["good", "bad", "slow", "cancelled"]


async def test_a_hook_that_raises_harms_nothing(runner, clock, caplog):
    called_with = []

    @runner.on_completed
    def broken(run):
        called_with.append(run.id)
        raise SystemExit

    task = runner.task("task")(nothing)
    runs = [await task.submit() for _ in range(2)]
    await clock.advance(0)
    assert called_with == [run.id for run in runs]
    assert await states(runner, *runs) == ["completed"] * 2
    assert runner.health().healthy
    assert caplog.messages == ["hook broken raised"] * 2


@pytest.mark.parametrize(
    ("retention", "archived", "deleted"),
    [(None, 7 * 24, 30 * 24), (Retention(archive_after="1d", delete_after="2d"), 24, 48)],
)
async def test_a_finished_run_is_archived_and_then_deleted(
    open_runner, clock, retention, archived, deleted
):
    async def ids(**filters):
        return [run.id for run in await history(runner, labels={"a": "b"}, **filters)]

    async with open_runner(retention=retention) as runner:
        task = runner.task("task")(lambda run: run.log("kept with its run"))
        await task.submit(id="old", labels={"a": "b"})
        await task.submit(id="unfinished", labels={"a": "b"}, delay="100d")
        await clock.advance((archived - 1) * HOUR)
        assert await ids() == ["old", "unfinished"]
        await clock.advance(2 * HOUR)
        assert await ids() == ["unfinished"]
        assert (await runner.runs.get("old")).archived
        await clock.advance((deleted - archived - 2) * HOUR)
        assert await ids(include_archived=True) == ["old", "unfinished"]
        await clock.suspend(2 * HOUR)
        assert await ids(include_archived=True) == ["unfinished"]


async def test_retrying_an_archived_run_brings_it_back(runner, clock):
    run = await runner.task("task")(fail).submit(labels={"a": "b"})
    await clock.advance("8d")
    await runner.runs.retry(run.id)
    assert [found.id for found in await history(runner, labels={"a": "b"})] == [run.id]


async def test_retention_can_be_switched_off(open_runner, clock):
    retention = Retention(archive_after="never", delete_after="never")
    async with open_runner(retention=retention) as runner:
        await runner.task("task")(nothing).submit()
        await clock.advance("1000d")
        assert len(await history(runner)) == 1


async def test_a_schedule_keeps_only_its_newest_runs(open_runner, clock):
    async with open_runner(retention=Retention(per_schedule=3)) as runner:
        runner.task("task", schedule=Every("1h"))(nothing)
        await clock.advance("5h")
        assert [run.slot for run in await history(runner)] == [START + n * HOUR for n in (3, 4, 5)]
        await runner.schedules.run_now("task")
        assert [run.reason for run in await history(runner)] == ["scheduled"] * 2 + ["manual"]
