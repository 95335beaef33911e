import asyncio

import pytest

from library.harness import echo, history, nap, nothing, states
from quietwork import NotFound, Retention, Retry


async def test_each_child_is_submitted_once_whatever_the_attempt(open_runner):
    runner = open_runner(concurrency=1)
    child = runner.task("child")(echo)

    @runner.task("parent", retry=Retry(delays=[0]))
    async def parent(run):
        names = "abc" if run.attempt == 1 else "cab"
        handles = {name: await run.spawn(child, name) for name in names}
        handles["stamp"] = await run.spawn(child.using(priority=0), run.attempt)
        results = {name: await handle.result() for name, handle in handles.items()}
        assert run.attempt > 1
        return results

    async with runner:
        handle = await parent.using(priority=2).enqueue()
        assert await handle.result() == {"a": "a", "b": "b", "c": "c", "stamp": 2}
        children = await history(runner, parent=handle.id)
        assert [run.priority for run in children] == [2, 2, 2, 0, 0]
        assert [step.result for step in await runner.runs.steps(handle.id)] == [
            run.id for run in children
        ]
        assert (await runner.runs.get(handle.id)).children == 5


@pytest.mark.parametrize("end", ["cancel", "group", "fail", "time out"])
async def test_children_are_cancelled_and_retried_with_their_parent(runner, clock, end):
    leaf = runner.task("leaf", timeout=None)(nap)
    passes = []

    @runner.task("middle")
    async def middle(run):
        await run.spawn(leaf, 600)

    @runner.task("top", timeout="2m")
    async def top(run):
        passes.append(run.id)
        await (await run.spawn(middle)).result()
        late = await run.spawn(leaf.using(delay="5m"), 1)
        if len(passes) == 1:
            await run.sleep(200 if end == "time out" else 100)
            raise ValueError
        await late.result()

    handle = await top.using(group="g").enqueue()
    adopted = await leaf.submit({"seconds": 9000}, parent=handle.id)
    await clock.advance("1s")
    if end == "cancel":
        await runner.runs.cancel(handle.id)
    elif end == "group":
        assert await runner.runs.cancel_group("g") == 1
    await clock.advance("3m")
    spawned = [run for run in await history(runner, task="leaf") if run.id != adopted.id]
    assert [(run.state, run.cause) for run in spawned] == [("cancelled", "parent")] * 2
    assert "cancelled with the run that spawned it" in (await runner.why("leaf")).slots[0].text
    assert await states(runner, adopted) == ["running"]

    await runner.runs.retry(handle.id)
    await clock.advance("11m")
    assert await states(runner, handle, *spawned) == ["completed"] * 3
    assert len(await history(runner)) == 5


async def test_a_waiting_parent_counts_toward_neither_concurrency_nor_its_timeouts(
    open_runner, clock
):
    runner = open_runner(concurrency=1)
    upload = runner.task("upload", needs=["online"])(echo)

    @runner.task("parent", timeout="1m", idle_timeout="30s")
    async def parent(run):
        await (await run.spawn(upload)).result()
        await run.sleep("20s")

    async with runner:
        handle = await parent.enqueue()
        await clock.advance("1d")
        (child,) = await history(runner, task="upload")
        assert (await runner.runs.get(handle.id)).awaiting == child.id
        assert (await runner.why("parent")).slots[0].text.startswith("waiting for the run")
        await (await runner.task("other")(nothing).enqueue()).result()
        runner.conditions.set("online", True)
        await clock.advance("1s")
        assert (await runner.runs.get(handle.id)).awaiting is None
        await clock.advance("1m")
        run = await runner.runs.get(handle.id)
        assert (run.state, run.runtime.total_seconds()) == ("completed", 20)


async def test_runs_that_resume_after_waiting_respect_the_concurrency_limit(runner, clock):
    running, counts = set(), []
    gate = await runner.task("gate")(nap).enqueue()

    @runner.task("waiter", concurrency=2)
    async def waiter(run):
        await gate.result()
        running.add(run.id)
        counts.append(len(running))
        await run.sleep(1)
        running.remove(run.id)

    await asyncio.gather(*(waiter.enqueue() for _ in range(6)))
    await clock.advance("2m")
    assert (len(counts), max(counts)) == (6, 2)


async def test_a_child_is_kept_for_as_long_as_its_parent(open_runner, clock):
    runner = open_runner(retention=Retention(archive_after="1d", delete_after="2d"))
    child = runner.task("child")(echo)

    @runner.task("parent")
    async def parent(run):
        handle = await run.spawn(child, 7)
        await run.defer("5d")
        return await handle.result()

    async with runner:
        handle = await parent.enqueue()
        await clock.advance("6d")
        assert await handle.result() == 7
        (step, _) = await runner.runs.steps(handle.id)
        await clock.advance("4d")
        with pytest.raises(NotFound):
            await runner.runs.get(step.result)


async def test_a_childs_failure_fails_its_parent_without_a_retry(runner):
    @runner.task("child", retry=Retry(1))
    async def child(run):
        raise TimeoutError("a timeout")

    @runner.task("parent")
    async def parent(run, key: str | None = None):
        await (await run.spawn(child.using(dedupe_key=key) if key else child)).result()

    run = await runner.runs.wait((await parent.submit()).id)
    assert (run.state, run.attempts) == ("failed", 1)
    assert '"child" failed' in run.error
    assert "dedupe_key: a child" in (await runner.runs.wait((await parent.enqueue("k")).id)).error


@pytest.mark.parametrize("threaded", [False, True])
async def test_tasks_that_spawn_at_once_do_not_get_each_others_children(runner, threaded):
    child = runner.task("child")(echo)

    async def task_function(run):
        async def one(name):
            return await (await run.spawn(child, name)).result()

        names = "b" if run.attempt == 1 else "ab"
        results = await asyncio.gather(*map(one, names))
        results.append(await one(run.attempt))
        assert run.attempt > 1
        return results

    plain = lambda run: run.call(task_function, run)  # noqa: E731
    parent = runner.task("parent", retry=Retry(delays=[0]))(plain if threaded else task_function)
    assert await (await parent.enqueue()).result() == ["a", "b", 2]
    assert len(await history(runner, task="child")) == 4


async def test_a_lane_counts_its_waiting_runs_as_they_come_and_go(runner, clock):
    gate = await runner.task("gate")(nap).enqueue()

    @runner.task("waiter", concurrency=1)
    async def waiter(run):
        await gate.result()
        await run.sleep("1s")

    handles = [await waiter.enqueue() for _ in range(3)]
    await clock.advance("1s")
    assert await states(runner, *handles) == ["running"] * 3
    await runner.runs.cancel(handles[0].id)
    handles.append(await waiter.enqueue())
    await clock.advance("2m")
    assert await states(runner, *handles) == ["cancelled", *["completed"] * 3]
