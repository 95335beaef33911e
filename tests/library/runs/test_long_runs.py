"""Long runs with many steps: progress renews retries and timeouts, and resources are shared."""

import asyncio
import threading
from functools import partial

import pytest

from library.harness import HOUR, history, nap, nothing
from quietwork import Retry, TransientError
from quietwork import RunContext as Context
from quietwork.calling import thread_pool


async def test_transient_errors_at_different_steps_do_not_add_up(runner, clock):
    flaky = {3, 5, 7, 9}

    async def upload(n):
        if n in flaky:
            flaky.remove(n)
            raise TransientError

    @runner.task("task")
    async def task(run):
        for n in range(12):
            await run.step("upload", upload, n)

    await task.enqueue()
    await clock.advance("10s")
    assert [(run.state, len(run.failures)) for run in await history(runner)] == [("completed", 4)]


@pytest.mark.parametrize("how", ["changed", "inside a changed one", "reporting the error"])
async def test_a_step_whose_arguments_change_does_not_count_as_progress(runner, clock, how):
    async def fail():
        raise TransientError

    @runner.task("task")
    async def task(run):
        if how == "changed":
            await run.step("stamp", int, run.attempt)
        elif how == "inside a changed one":
            await run.step("stamp", lambda _: run.call(run.step, "inner", int), run.attempt)
        try:
            await run.step("fail", fail)
        finally:
            if how == "reporting the error":
                await run.step("report", int, run.attempt)

    await task.enqueue()
    await clock.advance("1m")
    assert [(run.state, run.attempts) for run in await history(runner)] == [("failed", 3)]


@pytest.mark.parametrize(("options", "steps"), [({}, 4), ({"timeout": "1h"}, 1)])
async def test_a_step_renews_only_the_default_timeout(runner, clock, options, steps):
    @runner.task("task", **options)
    async def task(run):
        for minutes in (40, 40, 40, 40, 61):
            await run.step("work", run.sleep, 60 * minutes)

    await task.enqueue()
    await clock.advance(5 * HOUR)
    assert [(run.state, run.steps) for run in await history(runner)] == [("timed_out", steps)]


async def test_sync_steps_share_a_bounded_pool_and_nested_steps_do_not_starve_it(
    runner, monkeypatch
):
    monkeypatch.setattr(thread_pool, "MAX_THREADS", 4)
    all_four, working, counts = threading.Barrier(4), set(), []

    def work(n):
        working.add(n)
        all_four.wait(10)
        counts.append(len(working))
        working.remove(n)

    @runner.task("task")
    async def task(run):
        await asyncio.gather(*(run.step("work", work, n) for n in range(40)))
        outer = partial(run.step, "outer", lambda n: run.call(run.step, "inner", int, n))
        return await asyncio.gather(*map(outer, range(10)))

    assert (await (await task.enqueue()).result(), max(counts)) == ([*range(10)], 4)


async def test_runs_share_the_thread_pool_fairly(runner, monkeypatch, release):
    monkeypatch.setattr(thread_pool, "MAX_THREADS", 1)
    order, asked = [], asyncio.Semaphore(0)

    def work(name, n):
        release.wait()
        order.append(name)

    @runner.task("task")
    async def task(run, name: str, count: int):
        steps = asyncio.gather(*(run.step("work", work, name, n) for n in range(count)))
        await asyncio.sleep(0)
        asked.release()
        await steps

    handles = []
    for name, count in ("bulk", 5), ("small", 1):
        handles.append(await task.enqueue(name, count))
        await asked.acquire()
    release.set()
    await asyncio.gather(*(handle.result() for handle in handles))
    assert order.index("small") == 2


@pytest.mark.parametrize(("given", "running"), [({}, (8, 3)), ({"concurrency": 5}, (5, 0))])
async def test_a_task_gets_the_concurrency_that_it_asks_for(open_runner, clock, given, running):
    async with open_runner(**given) as runner:
        tasks = runner.task("wide", concurrency=8)(nap), runner.task("other")(nap)
        for task in tasks:
            await asyncio.gather(*(task.enqueue() for _ in range(10)))
            await clock.advance(0)
        counts = [len(await history(runner, task=t.name, state="running")) for t in tasks]
    assert tuple(counts) == running


async def test_an_urgent_run_starts_before_the_children_of_a_low_priority_parent(runner, clock):
    child = runner.task("child")(nap)

    @runner.task("parent")
    async def parent(run):
        children = [await run.spawn(child, 60 + n) for n in range(12)]
        await asyncio.gather(*(child.result() for child in children))

    await parent.using(priority=9).enqueue()
    await clock.advance("1s")
    urgent = await runner.task("urgent")(nothing).submit(priority=0)
    await clock.advance("59s")
    assert (await runner.runs.get(urgent.id)).state == "completed"


@pytest.mark.parametrize("has_steps", [False, True])
async def test_replacing_the_arguments_resets_the_attempts(runner, clock, has_steps):
    @runner.task("task", retry=Retry(2, delays=["1h"]))
    async def task(run, text: str):
        if has_steps:
            await run.step("first", int)
        assert text == "new"
        return run.attempt

    latest = task.using(dedupe_key="key", on_duplicate="replace")
    for text in ("old", "new"):
        handle = await latest.enqueue(text)
        await clock.advance("1s")
    assert (await runner.runs.get(handle.id)).result == 1


async def test_a_condition_that_has_not_held_for_days_is_a_warning(open_runner, clock):
    runner = open_runner()
    backup = runner.task("backup", needs=["online"])(nothing)
    async with runner:
        await backup.enqueue()
    await clock.suspend("2d")
    async with runner:
        await clock.advance(0)
        (warning,) = runner.health().warnings
        assert (
            '"backup" has waited since 2026-01-05 08:00:00 UTC for the condition' in warning.message
        )
        runner.conditions.set("online", True)
        assert runner.health().healthy


async def test_a_hook_that_shutdown_interrupted_is_called_at_the_next_start(
    open_runner, clock, monkeypatch
):
    monkeypatch.setattr("quietwork.engine.lifecycle.FUNCTIONS_DEADLINE", 0.1)
    reported = []
    for launch in range(3):
        runner = open_runner()
        task, called = runner.task("task")(lambda run: 1 / 0), asyncio.Event()

        @runner.on_failed
        async def report(run, launch=launch, called=called):
            called.set()
            await asyncio.sleep(0 if launch else 3600)
            reported.append((launch, run.id))

        async with runner:
            if not launch:
                await task.submit(id="a"), await task.submit(id="b")
            await (clock.advance(0) if launch else called.wait())
    assert sorted(reported) == [(1, "a"), (1, "b")]


async def test_the_context_may_have_any_name(runner):
    async def task(run: "Context") -> str:
        return type(run).__name__ if isinstance(run, Context) else ""

    assert await (await runner.task("task")(task).enqueue()).result() == "RunContext"


async def test_a_huge_message_is_truncated_before_it_is_logged_or_stored(runner, caplog):
    def fail():
        raise ValueError("x" * 5_000_000)

    run = await runner.task("task")(lambda run: run.call(run.step, "fail", fail)).submit()
    assert len((await runner.runs.wait(run.id)).error) == 2000
    assert "in fail" in caplog.text
    assert len(caplog.text) < 20_000


async def test_a_file_name_that_is_not_utf_8_comes_back(runner):
    @runner.task("task", retry=Retry(delays=[0]))
    async def task(run, name: str) -> list[str]:
        names = await run.step("list", lambda name: [name], name)
        assert run.attempt > 1
        return names

    assert await (await task.enqueue("caf\udce9")).result() == ["caf\udce9"]


async def test_new_items_count_as_progress_although_their_list_is_in_another_order(runner, clock):
    uploaded = []

    async def upload(n):
        if len(uploaded) % 5 == 4:
            uploaded.append(None)
            raise TransientError
        uploaded.append(n)

    @runner.task("task")
    async def task(run):
        done = [n for n in uploaded if n is not None]
        for n in dict.fromkeys([*done[:2], *(n for n in range(22) if n not in done), *done]):
            await run.step("upload", upload, n)

    await task.enqueue()
    await clock.advance("1m")
    assert [run.state for run in await history(runner)] == ["completed"]
    assert sorted(n for n in uploaded if n is not None) == [*range(22)]
