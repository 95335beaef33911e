"""`run_until_idle`, and the handover of its store to an app that opens."""

import asyncio
import sys

import pytest

from library.background import importing_app
from library.harness import DAY, fail, history, nothing
from quietwork import Every, InvalidInput, NotRunning, TaskRunner, TransientError


async def launched_once(runner, *tasks, **options):
    """The app has been open once, and has left these runs queued."""
    async with runner:
        await runner.pause()
        runs = [await runner.runs.submit(task, **options) for task in tasks]
    async with runner:
        runner._parts.executor.only = set()
        await runner.resume()
    runner._parts.executor.only = None
    return runs


async def states(runner):
    runner._parts.executor.only, runner._parts.scheduler.firing = set(), False
    async with runner:
        return [(run.task, run.state) for run in await history(runner)]


async def test_it_never_creates_a_store(open_runner, tmp_path):
    for _ in range(2):
        assert await open_runner().run_until_idle() == "no_store"
    assert await TaskRunner(tmp_path / "new/runs.db").run_until_idle() == "no_store"
    assert not [*tmp_path.glob("*.db*"), *tmp_path.glob("new")]
    with pytest.raises(InvalidInput, match="memory"):
        await TaskRunner().run_until_idle()


async def test_it_does_nothing_while_the_app_is_open(open_runner, runner):
    assert await open_runner().run_until_idle() == "app_open"
    with pytest.raises(NotRunning, match="open already"):
        await runner.run_until_idle()
    await (await runner.task("task")(nothing).enqueue()).result()


async def test_it_runs_every_overdue_schedule_with_its_children_and_hooks(open_runner, clock):
    runner, failed = open_runner(), []
    child = runner.task("child")(fail)
    runner.on_failed(lambda run: failed.append(run.task))

    async def parent(run):
        await (await run.spawn(child)).result()

    runner.task("backup", schedule=Every("1d", initial_delay="1h"))(parent)
    for name in ("sync", "tidy"):
        runner.task(name, schedule=Every("1d", initial_delay="1h"))(nothing)
    async with runner:
        pass
    assert await runner.run_until_idle() == "idle"
    await clock.suspend(DAY / 2)
    assert await runner.run_until_idle() == "idle"
    assert failed == ["child", "backup"]
    async with runner:
        assert [run.finished and run.ran_in_background for run in await history(runner)] == [
            True
        ] * 4
        assert "in the background" in (await runner.why("sync")).slots[0].text
        assert not (await runner.runs.wait((await runner.runs.submit("sync")).id)).ran_in_background


async def test_it_returns_when_all_that_is_left_must_wait(open_runner):
    runner = open_runner(on_battery=lambda: True, conditions={"online": lambda: False})
    online = runner.task("needs", needs=["online"])(nothing)
    runner.task("battery", wait_on_battery="1d")(nothing)
    runner.task("paused")(nothing)
    runner.task("message")(lambda run: run.call(run.receive, "answer", bool))
    runner.task("deferred")(lambda run: run.call(run.defer, "1h"))

    @runner.task("correction")
    async def correction(run):
        await run.wait_for_correction()

    @runner.task("retry")
    async def retry(run):
        raise TransientError

    @runner.task("parent")
    async def parent(run):
        await (await run.spawn(online)).result()

    names = ["needs", "battery", "paused", "message", "deferred", "correction", "retry", "parent"]
    async with runner:
        await runner.pause(task="paused")
    await launched_once(runner, *names)
    assert await runner.run_until_idle() == "idle"
    assert await states(runner) == [
        (name, "waiting" if name == "message" else "queued") for name in [*names, "needs"]
    ]


async def test_it_asks_for_conditions_and_respects_a_pause(open_runner):
    async def has_network():
        await asyncio.sleep(0.05)
        return True

    runner = open_runner(conditions={"online": has_network})
    runner.task("sync", needs=["online"])(nothing)
    await launched_once(runner, "sync")
    assert await runner.run_until_idle() == "idle"
    async with runner:
        await runner.pause()
        await runner.runs.submit("sync")
    assert await runner.run_until_idle() == "idle"
    assert await states(runner) == [("sync", "completed"), ("sync", "queued")]


@pytest.mark.parametrize("how", ["waits", "blocks the loop"])
async def test_an_app_that_opens_takes_over_and_repeats_only_the_step_cut_off(tmp_path, how):
    store, log = tmp_path / "runs.db", tmp_path / "log"
    [run] = await launched_once(runner := importing_app.app(store, log), "import")
    launch = await asyncio.create_subprocess_exec(
        sys.executable, importing_app.__file__, store, log, how, stdout=asyncio.subprocess.PIPE
    )
    assert (await launch.stdout.readline()).strip() == b"reached"
    assert await importing_app.app(store, log).run_until_idle() == "app_open"
    async with runner:
        run = await runner.runs.wait(run.id)
    assert (run.state, run.attempts, run.crashes) == ("completed", 1, 0)
    assert log.read_text().split() == ["0", "1", "2", "2", "3"]
    assert (await launch.communicate())[0].strip() == (b"handed_over" if how == "waits" else b"")
