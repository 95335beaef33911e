import asyncio
from collections import Counter
from dataclasses import dataclass
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Self, TypedDict

import pydantic
import pytest
from pydantic import BaseModel, Field

from library.harness import HOUR, START, echo, fail, nap
from quietwork import InvalidInput, Retry, RunFailed
from quietwork.runs.replay import writer
from quietwork.subscriptions import ITEMS_PER_LOOP_TURN

AT_ONCE = Retry(delays=[0, 0])


@dataclass
class Photo:
    file: Path
    taken: datetime


class Album(BaseModel):
    page_count: int = Field(alias="pageCount")


def photos(name: str) -> list[Photo]:
    return [Photo(Path(name), START)]


async def album() -> Album:
    return Album(pageCount=2)


def counted(calls, value):
    calls.append(value)
    return value


async def test_enqueue_and_result_use_the_types_of_the_task_function(runner):
    @runner.task("list")
    async def list_(run, folder: Path, /, count: int = 1, *, name: str = "a") -> list[Photo]:
        return photos(str(folder / name)) * count

    @runner.task("album")
    async def make(run) -> Album:
        return await album()

    handle = await list_.using(priority=1).using(title="Mine").enqueue(Path("DCIM"), 2, name="b")
    assert await handle.result() == photos("DCIM/b") * 2
    run = await runner.runs.get(handle.id)
    assert (run.priority, run.title, (await list_.submit({"folder": "x"})).priority) == (
        1,
        "Mine",
        5,
    )
    if tuple(map(int, pydantic.VERSION.split(".")[:2])) >= (2, 11):
        assert await (await make.enqueue()).result() == await album()
    for call, words in [
        (lambda: list_.enqueue("a", 1, 2), "takes 2, not 3"),
        (lambda: list_.enqueue("a", 1, count=2), "count: it is given twice"),
        (lambda: list_.enqueue("a", "many"), "arguments.count"),
        (lambda: list_.using(prority=1), 'Did you mean "priority"'),
    ]:
        with pytest.raises(InvalidInput, match=words):
            await call()


async def test_a_result_raises_unless_the_run_completed(runner):
    with pytest.raises(RunFailed, match=r'"fail: ink" failed: .*ValueError: ink') as caught:
        await (await runner.task("fail")(fail).enqueue("ink")).result()
    assert caught.value.run.state == "failed"
    handle = await runner.task("nap")(nap).enqueue()
    with pytest.raises(TimeoutError):
        await handle.result(0)
    await runner.runs.cancel(handle.id)
    with pytest.raises(RunFailed, match="was cancelled"):
        await handle.result()


@pytest.mark.parametrize("threaded", [False, True])
async def test_a_later_attempt_gets_each_result_back_with_its_type(runner, threaded):
    calls, seen = [], []

    async def task_function(run):
        found = [await run.step("list", photos, name="a.jpg"), await run.step("album", album)]
        found += [await run.step("same", partial(counted, calls), n) for n in range(3)]
        seen.append([*found, await run.step("lambda", lambda: echo(run, (1, 2)))])
        assert run.attempt > 1

    plain = lambda run: run.call(task_function, run)  # noqa: E731
    handle = await runner.task("task", retry=AT_ONCE)(
        plain if threaded else task_function
    ).enqueue()
    await handle.result()
    assert seen == [[photos("a.jpg"), await album(), 0, 1, 2, [1, 2]]] * 2
    assert (calls, (await runner.runs.get(handle.id)).steps) == ([0, 1, 2], 6)
    page = await runner.runs.steps(handle.id, offset=1, limit=2)
    assert [(s.offset, s.kind, s.name, s.result, s.at) for s in page] == [
        (1, "step", "album", {"pageCount": 2}, START),
        (2, "step", "same", 0, START),
    ]


async def test_a_typed_dict_of_the_standard_library_is_a_result(runner):
    class Size(TypedDict):
        width: int

    def measure(run) -> Size:
        return {"width": 1}

    assert await (await runner.task("task")(measure).enqueue()).result() == {"width": 1}


async def test_a_step_that_raised_runs_again_and_results_keep_their_order(runner):
    calls = []

    @runner.task("task")
    async def task(run) -> list[int]:
        def one(n):
            assert counted(calls, n) != 1 or calls.count(1) > 1
            return n

        results = await asyncio.gather(
            *(run.step("one", one, n) for n in range(3)), return_exceptions=True
        )
        return [result + 0 for result in results]

    handle = await task.enqueue()
    assert (await runner.runs.wait(handle.id)).state == "failed"
    await runner.runs.retry(handle.id)
    assert (await handle.result(), sorted(calls)) == ([0, 1, 2], [0, 1, 1, 2])


async def test_steps_inside_a_step_do_not_shift_those_after_it(runner):
    @runner.task("task", retry=AT_ONCE)
    async def task(run):
        outer = await run.step("outer", lambda: run.call(run.step, "n", str, "inner"))
        found = [outer, await run.step("n", str, "after")]
        assert run.attempt > 1
        return found

    assert await (await task.enqueue()).result() == ["inner", "after"]


async def test_a_result_that_no_longer_fits_fails_the_run_at_once(runner):
    def before() -> str:
        return "many"

    def after() -> int:
        return 1

    @runner.task("task", retry=Retry(5, delays=[0]))
    async def task(run):
        await run.step("count", before if run.attempt == 1 else after)
        raise ValueError

    run = await runner.runs.wait((await task.submit()).id)
    assert (run.state, run.attempts) == ("failed", 2)
    assert 'the result of step "count" does not fit its annotation' in run.error


async def test_an_annotation_may_be_quoted_local_or_self(runner):
    @dataclass
    class Local:
        file: Path

        def copy(self) -> Self:
            return self

    def quoted() -> list["Photo"]:
        return photos("a")

    @runner.task("task")
    async def task(run) -> "Local":
        assert await run.step("quoted", quoted) == photos("a")
        assert await run.step("self", Local(Path("b")).copy) == Local(Path("b"))
        return Local(Path("c"))

    assert await (await task.enqueue()).result() == Local(Path("c"))


def unknown() -> "Missing":  # noqa: F821
    raise AssertionError("it is refused before it is called")


def a_lock() -> asyncio.Lock:
    raise AssertionError("it is refused before it is called")


@pytest.mark.parametrize(
    ("task_function", "words"),
    [
        (
            lambda run: run.call(run.step, "big", lambda: "x" * 16_000_000),
            '"big": 16,000,002 bytes',
        ),
        (lambda run: run.call(run.step, "odd", lambda: object()), 'step "odd": not JSON'),
        (lambda run: run.call(run.step, "lock", a_lock), '"lock" cannot be stored'),
        (lambda run: run.call(run.step, "who", unknown), "'Missing' is not defined. Define or"),
        (lambda run: run.call(run.step, "early", 3), "Pass it without calling it"),
        (lambda run: run.step("plain", int), "write run.call(run.step"),
        (lambda run: [run.call(run.step, "n", int) for _ in range(4)], "at most 3 steps"),
    ],
)
async def test_a_step_that_cannot_be_stored_says_why(runner, monkeypatch, task_function, words):
    monkeypatch.setattr(writer, "MAX_STEPS", 3)
    run = await runner.runs.wait((await runner.task("task")(task_function).submit()).id)
    assert run.state == "failed"
    assert words in run.error


async def test_shutdown_stores_a_threads_step_only_if_the_thread_did_not_see_the_cancellation(
    open_runner,
):
    calls, loop, arrived = [], asyncio.get_running_loop(), asyncio.Semaphore(0)
    runner = open_runner()

    @runner.task("task")
    async def task(run, asks: bool):
        def work():
            loop.call_soon_threadsafe(arrived.release)
            while calls.count(asks) < 2 and not (
                run.cancelled if asks else run._attempt.stopped_by
            ):
                run.call(asyncio.sleep, 0.001)

        await run.step("work", lambda: [counted(calls, asks), work()])

    async with runner:
        handles = [await task.enqueue(asks) for asks in (False, True)]
        await arrived.acquire(), await arrived.acquire()
    async with runner:
        await asyncio.gather(*(handle.result() for handle in handles))
    assert sorted(calls) == [False, True, True]


async def test_shutdown_ends_a_sleep_in_a_steps_thread(runner, clock):
    @runner.task("task")
    async def task(run):
        await run.step("nap", lambda: run.call(run.sleep, "1m"))

    await task.enqueue()
    await clock.advance("1s")
    assert await runner.shutdown_and_wait() == []


async def test_a_deferred_run_frees_its_concurrency_and_survives_a_restart(open_runner, clock):
    runner, calls = open_runner(concurrency=1), []

    @runner.task("task", timeout="1m")
    async def task(run):
        for n in range(2):
            await run.step("work", partial(counted, calls), n)
            await run.defer("1h")
        return run.attempt

    async with runner:
        handle = await task.enqueue()
        await clock.advance("1m")
        run = await runner.runs.get(handle.id)
        assert (run.state, run.cause, run.due_at) == ("queued", "deferred", START + HOUR)
        assert "deferred until 09:00:00 UTC" in (await runner.why("task")).slots[0].text
        assert await (await runner.task("echo")(echo).enqueue(1)).result() == 1
    await clock.suspend("58m")
    async with runner:
        await clock.advance(0)
        assert calls == [0]
        await clock.advance("61m")
        assert (await handle.result(), calls) == (1, [0, 1])
        steps = await runner.runs.steps(handle.id)
        assert [step.kind for step in steps] == ["step", "defer"] * 2
        assert (await runner.runs.get(handle.id)).cause is None


async def test_tasks_of_one_group_may_each_defer(runner, clock):
    @runner.task("task")
    async def task(run):
        async with asyncio.TaskGroup() as group:
            group.create_task(run.defer("1m"))
            group.create_task(run.defer("1m"))

    handle = await task.enqueue()
    await clock.advance("2m")
    assert (await runner.runs.get(handle.id)).state == "completed"


async def test_an_asyncio_task_that_outlives_the_task_function_cannot_start_a_step(runner):
    calls, left, go_on = [], [], asyncio.Event()

    @runner.task("task")
    async def task(run):
        async def straggle():
            await go_on.wait()
            await run.step("late", partial(counted, calls), 1)

        left.append(asyncio.create_task(straggle()))
        raise ValueError

    await runner.runs.wait((await task.enqueue()).id)
    go_on.set()
    await asyncio.gather(*left, return_exceptions=True)
    assert calls == []


async def test_a_late_step_is_not_kept_for_arguments_that_were_replaced(runner, clock):
    left, begun, go_on = [], asyncio.Event(), asyncio.Event()

    @runner.task("task", retry=Retry(delays=["1m"]))
    async def task(run, text: str):
        async def slow():
            begun.set()
            await go_on.wait()
            return text

        if run.attempt > 1:
            return await run.step("slow", slow)
        left.append(asyncio.create_task(run.step("slow", slow)))
        await begun.wait()
        raise ValueError

    latest = task.using(dedupe_key="key", on_duplicate="replace")
    handle = await latest.enqueue("old")
    await anext(run async for run in runner.runs.watch(handle.id) if run.cause == "retry")
    await latest.enqueue("new")
    go_on.set()
    await asyncio.gather(*left, return_exceptions=True)
    await clock.advance("2m")
    assert await handle.result() == "new"


async def test_replaying_many_steps_does_not_block_the_event_loop(runner, clock):
    turns, seen = [], Counter()

    async def turn():
        while True:
            turns.append(await asyncio.sleep(0))

    @runner.task("task", retry=Retry(delays=[0]))
    async def task(run):
        if run.attempt == 1:
            await asyncio.gather(
                *(run.step("nap", asyncio.sleep, 0) for _ in range(2 * ITEMS_PER_LOOP_TURN))
            )
            raise TimeoutError
        turning = asyncio.create_task(turn())
        for _ in range(2 * ITEMS_PER_LOOP_TURN):
            await run.step("nap", asyncio.sleep, 0)
            seen[len(turns)] += 1
        turning.cancel()

    await (await task.enqueue()).result()
    assert seen.total() == 2 * ITEMS_PER_LOOP_TURN
    assert max(seen.values()) <= ITEMS_PER_LOOP_TURN
