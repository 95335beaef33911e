"""Runs that were stored by another version of the app."""

from pathlib import Path

import pytest

from library.harness import DAY, history, until_run
from quietwork import Every, InvalidInput


def rename(version, arguments):
    assert version == 1
    return {"source": arguments["folder"]}


@pytest.fixture
def done():
    return []


@pytest.fixture
async def halfway(open_runner, done):
    """The id of a run of version 1 that has a step and an unfinished child."""
    runner = open_runner()

    @runner.task("thumbnails")
    async def thumbnails(run, folder: Path):
        await run.defer("1h")

    @runner.task("import")
    async def old(run, folder: Path):
        await run.step("list", done.append, "list")
        await run.spawn(thumbnails, folder)
        await run.receive("go on", None)

    async with runner:
        handle = await old.enqueue(Path("photos"))
        await until_run(runner, handle.id, "waiting")
        await runner.runs.send(handle.id, "unrelated")
        await runner.pause()
        await runner.runs.send(handle.id, "go on")
    return handle.id


def updated(runner, done, **options):
    @runner.task("thumbnails", version=2, upgrade=rename)
    async def thumbnails(run, source: Path):
        await run.defer("1h")

    @runner.task("import", **options)
    async def new(run, source: Path) -> str:
        await run.step("list", done.append, "list")
        child = await run.spawn(thumbnails, source)
        await run.receive("go on", None)
        await run.step("index", done.append, "index")
        await child.result()
        return source.name

    return runner


async def test_an_older_run_and_its_child_go_on_with_upgraded_arguments(
    open_runner, halfway, done, clock
):
    async with updated(open_runner(), done, version=2, upgrade=rename) as runner:
        await runner.resume()
        await clock.advance(DAY)
        runs = await history(runner)
    assert [(run.state, run.version, run.arguments) for run in runs] == [
        ("completed", 2, {"source": "photos"})
    ] * 2
    assert (runs[0].result, done) == ("photos", ["list", "index"])


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({}, "source"),
        ({"version": 2}, "source"),
        ({"version": 2, "upgrade": lambda version, arguments: arguments["typo"]}, "KeyError"),
        ({"version": 2, "upgrade": lambda version, arguments: None}, "upgrade"),
    ],
)
@pytest.mark.parametrize("cure", ["update", "retry"])
async def test_a_run_that_does_not_fit_stays_queued_and_loses_nothing(
    open_runner, halfway, done, clock, options, reason, cure
):
    async with updated(open_runner(), done, **options) as runner:
        await runner.resume()
        await clock.advance(DAY)
        run, child = await history(runner)
        assert (run.state, run.cause, run.steps, run.failures) == ("queued", "incompatible", 2, ())
        assert (reason in run.error, run.arguments) == (True, {"folder": "photos"})
        assert child.state == "completed"
        assert "incompatible" in [warning.code for warning in runner.health().warnings]
        assert "incompatible" in (await runner.why("import")).summary
        if cure == "retry":
            await runner.runs.retry(halfway, arguments={"source": "photos"})
            await runner.runs.wait(halfway)
    async with updated(open_runner(), done, version=2, upgrade=rename) as runner:
        run = await runner.runs.wait(halfway)
        assert runner.health().warnings == ()
        assert (run.result, done, len(await history(runner))) == ("photos", ["list", "index"], 2)


async def test_a_newer_run_waits_for_the_newer_app(open_runner, clock):
    def app(version):
        runner = open_runner()
        runner.task("task", version=version)(lambda run: version)
        return runner

    async with app(3) as runner:
        run = await runner.runs.submit("task", delay="1m")
    async with app(2) as runner:
        await clock.advance(DAY)
        run = await runner.runs.get(run.id)
        assert (run.state, run.cause, run.version) == ("queued", "incompatible", 3)
    async with app(3) as runner:
        assert (await runner.runs.wait(run.id)).result == 3


async def test_a_stored_schedules_arguments_are_upgraded_for_each_run(open_runner, clock):
    async with open_runner() as runner:
        runner.task("sync")(lambda run, folder: folder)
        await runner.schedules.create("sync", Every("1d"), {"folder": "a"})
    runner = open_runner()
    runner.task("sync", version=2, upgrade=rename)(lambda run, source: source)
    async with runner:
        await clock.advance(2.5 * DAY)
        assert {(run.state, run.result) for run in await history(runner)} == {("completed", "a")}


async def test_new_arguments_are_checked_and_refused_for_a_running_run(runner):
    @runner.task("task")
    async def task(run, n: int):
        await run.sleep("1m")

    handle = await task.enqueue(1)
    await until_run(runner, handle.id, "running")
    with pytest.raises(InvalidInput, match="running"):
        await runner.runs.retry(handle.id, arguments={"n": 2})
    await runner.runs.cancel(handle.id)
    with pytest.raises(InvalidInput, match="n"):
        await runner.runs.retry(handle.id, arguments={"n": "many"})
    assert (await runner.runs.retry(handle.id, arguments={"n": 2})).arguments == {"n": 2}


@pytest.mark.parametrize("varies", [False, True])
async def test_an_update_may_add_a_step_under_a_name_that_the_run_has_used(open_runner, varies):
    done = []

    def app(version):
        runner = open_runner()

        @runner.task("task", version=version)
        async def task(run):
            if version == 2:
                await run.step("copy", done.append, f"new {len(done) * varies}")
            await run.step("copy", done.append, "old")
            for _ in range(2):
                await run.receive("go on", None)

        return runner

    async with app(1) as runner:
        run = await until_run(runner, (await runner.runs.submit("task")).id, "waiting")
    async with app(2) as runner:
        await runner.runs.send(run.id, "go on")
        await until_run(runner, run.id, lambda run: (run.state, run.steps) == ("waiting", 3))
        await runner.runs.send(run.id, "go on")
        run = await runner.runs.wait(run.id)
    assert (run.state, len(done)) == ("failed" if varies else "completed", 2)
