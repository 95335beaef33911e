"""Pausing a run, a task or the whole runner."""

import asyncio

import pytest

from library.harness import DAY, history, nothing, until_run
from quietwork import Every, NotFound, TaskRunner, connect


class Importer:
    """A task of four steps. The second waits until `proceed` is set."""

    def __init__(self, runner, *, plain=False, name="import", **options):
        self.done, self.reached, self.proceed = [], asyncio.Event(), asyncio.Event()

        async def in_async(run):
            for n in range(4):
                await run.step("copy", self.copy, n)

        def in_plain(run):
            for n in range(4):
                run.call(run.step, "copy", self.copy, n)

        self.task = runner.task(name, **options)(in_plain if plain else in_async)

    async def copy(self, n):
        if n == 1:
            self.reached.set()
            await self.proceed.wait()
        self.done.append(n)


async def set_paused(runner, how, run_id, paused):
    if how == "run":
        await (runner.runs.pause if paused else runner.runs.resume)(run_id)
    elif how == "condition":
        runner.conditions.set("online", not paused)
    else:
        await (runner.pause if paused else runner.resume)(task="import" if how == "task" else None)


@pytest.mark.parametrize("plain", [False, True])
@pytest.mark.parametrize("how", ["run", "task", "runner", "condition"])
async def test_a_pause_takes_effect_at_the_next_step_and_is_stored(open_runner, clock, how, plain):
    runner = open_runner()
    importer = Importer(runner, plain=plain, needs=["online"])
    runner.conditions.set("online", True)
    async with runner:
        handle = await importer.task.enqueue()
        await importer.reached.wait()
        await set_paused(runner, how, handle.id, True)
        importer.proceed.set()
        run = await until_run(runner, handle.id, "queued")
        assert (run.steps, run.paused, run.failures) == (2, how == "run", ())
    async with runner:
        await clock.advance(DAY)
        assert importer.done == [0, 1]
        assert ("online" if how == "condition" else "paused") in (
            await runner.why("import")
        ).summary
        await set_paused(runner, how, handle.id, False)
        run = await runner.runs.wait(handle.id)
    assert (run.state, run.attempts, importer.done) == ("completed", 1, [0, 1, 2, 3])


@pytest.mark.parametrize("how", ["run", "task"])
async def test_a_pause_includes_the_children(runner, clock, how):
    child = Importer(runner, name="child")

    @runner.task("import")
    async def parent(run):
        await (await run.spawn(child.task)).result()

    handle = await parent.enqueue()
    await child.reached.wait()
    await set_paused(runner, how, handle.id, True)
    child.proceed.set()
    await clock.advance(DAY)
    assert child.done == [0, 1]
    assert [run.state for run in await history(runner)] == ["queued", "queued"]
    await set_paused(runner, how, handle.id, False)
    await handle.result()
    assert child.done == [0, 1, 2, 3]


async def test_resuming_a_parent_leaves_a_child_that_was_paused_itself(runner, clock):
    child = Importer(runner, name="child")

    @runner.task("import")
    async def parent(run):
        await (await run.spawn(child.task)).result()

    handle = await parent.enqueue()
    await child.reached.wait()
    [own] = await runner.runs.list(task="child")
    for run_id in (own.id, handle.id):
        await runner.runs.pause(run_id)
    await runner.runs.resume(handle.id)
    child.proceed.set()
    await clock.advance(DAY)
    assert ((await runner.runs.get(own.id)).paused, child.done) == (True, [0, 1])
    await runner.runs.resume(own.id)
    await handle.result()


async def test_a_paused_task_leaves_others_alone_and_its_schedule_keeps_one_run(runner, clock):
    runner.task("sync", schedule=Every("1h"))(nothing)
    await runner.pause(task="sync")
    await clock.advance(DAY)
    await (await runner.task("other")(nothing).enqueue()).result()
    assert [run.state for run in await history(runner, task="sync")].count("queued") == 1
    health = runner.health()
    assert (health.task("sync").paused, health.paused, health.healthy) == (True, False, True)


async def test_a_paused_run_keeps_a_message_until_it_is_resumed(runner, clock):
    @runner.task("ask")
    async def ask(run):
        return await run.receive("n", int)

    handle = await ask.enqueue()
    await until_run(runner, handle.id, "waiting")
    await runner.runs.pause(handle.id)
    await runner.runs.send(handle.id, "n", 1)
    await clock.advance(DAY)
    assert not (await runner.runs.get(handle.id)).finished
    assert runner.health().task("ask").paused_runs == 1
    await runner.runs.resume(handle.id)
    assert await handle.result() == 1


async def test_pausing_leaves_a_finished_run_alone_and_refuses_an_unknown_task(runner):
    await (handle := await runner.task("task")(nothing).enqueue()).result()
    assert await runner.runs.pause(handle.id) == await runner.runs.get(handle.id)
    assert not (await runner.runs.get(handle.id)).paused
    with pytest.raises(NotFound, match="task"):
        await runner.pause(task="tsak")


@pytest.mark.parametrize("is_open", [False, True])
async def test_a_task_is_paused_and_resumed_through_connect(new_store, clock, is_open):
    runner = TaskRunner(store := new_store(), clock=clock)
    task = runner.task("task")(nothing)

    async def pause():
        async with connect(store, clock=clock) as client:
            await client.pause(task="task")
            assert "paused" in (await client.why("task")).summary

    async with runner:
        await (await task.enqueue()).result()
        if is_open:
            await pause()
    if not is_open:
        await pause()
    async with runner, connect(store, clock=clock) as client:
        handle = await task.enqueue()
        await clock.advance("1m")
        assert (await client.runs.get(handle.id)).state == "queued"
        await client.resume(task="task")
        await handle.result()
