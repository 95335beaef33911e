"""Finding, following, cancelling and correcting runs."""

import asyncio

import pytest

from library.harness import fail, history, nap, nothing, states
from quietwork import InvalidInput, NotFound, NotRunning, Retry


@pytest.fixture
async def mixed(runner, clock):
    good, bad = runner.task("good")(nothing), runner.task("bad")(fail)
    await good.submit(id="a", group="chat", labels={"tier": "1", "kind": "x"})
    await bad.submit(id="b", group="chat", parent="a", labels={"tier": "1"})
    await good.submit(id="c", parent="a", labels={"tier": "2", "kind": "x"}, delay="1h")
    await bad.submit(id="d")
    await clock.advance(0)


@pytest.mark.parametrize(
    ("filters", "ids"),
    [
        ({}, "dcba"),
        ({"state": "failed"}, "db"),
        ({"state": ["queued", "completed", "queued"]}, "ca"),
        ({"task": "good"}, "ca"),
        ({"group": "chat"}, "ba"),
        ({"parent": "a"}, "cb"),
        ({"labels": {"tier": "1"}}, "ba"),
        ({"labels": {"kind": "x", "tier": "2"}}, "c"),
        ({"labels": {"tier": "1"}, "state": "failed"}, "b"),
        ({"labels": {"kind": "x"}, "state": "queued"}, "c"),
        ({"labels": {"tier": "1"}, "task": "good"}, "a"),
        ({"labels": {"kind": "x"}, "group": "chat"}, "a"),
        ({"parent": "a", "task": "bad", "group": "chat"}, "b"),
        ({"group": "nobody"}, ""),
    ],
)
async def test_a_list_is_filtered_and_paged_newest_first(runner, mixed, filters, ids):
    assert [run.id for run in await runner.runs.list(**filters)] == list(ids)
    paged, before = "", None
    while page := await runner.runs.list(**filters, before=before, limit=1):
        (run,) = page
        paged, before = paged + run.id, run.number
    assert paged == ids


@pytest.mark.parametrize(
    ("field", "value"),
    [("state", "faild"), ("state", 5), ("limit", 0), ("limit", 1001), ("before", "x")],
)
async def test_a_bad_filter_is_refused_by_field(runner, field, value):
    with pytest.raises(InvalidInput, match=f"^{field}: "):
        await runner.runs.list(**{field: value})


@pytest.mark.parametrize("verb", ["get", "wait", "cancel", "retry", "log"])
async def test_an_unknown_run_is_not_found(runner, verb):
    with pytest.raises(NotFound, match='no run "x"'):
        await getattr(runner.runs, verb)("x")
    with pytest.raises(InvalidInput, match=r"^id: "):
        await getattr(runner.runs, verb)(["x"])


async def test_watching_gives_each_state_until_the_run_has_finished(runner, clock):
    everything = runner.runs.watch()
    run = await runner.task("task")(nap).submit(delay="1s")
    one = runner.runs.watch(run.id)
    assert (await anext(one)).state == "queued"
    await clock.advance("1h")
    assert [run.state async for run in one] == ["running", "completed"]
    await runner.shutdown_and_wait()
    assert [run.state async for run in everything] == ["queued", "running", "completed"]


async def test_a_wait_ends_at_its_timeout_or_at_shutdown(runner, clock):
    run = await runner.task("task")(nap).submit()
    with pytest.raises(TimeoutError):
        await runner.runs.wait(run.id, timeout=0)
    waiting = asyncio.create_task(runner.runs.wait(run.id))
    await clock.advance(0)
    await runner.shutdown_and_wait()
    with pytest.raises(NotRunning, match="shut down before the run"):
        await waiting


async def test_a_wait_ignores_a_cancellation_that_a_retry_has_undone(runner, clock):
    run = await runner.task("task")(nap).submit()
    runs = runner.runs
    calls = asyncio.gather(runs.cancel(run.id), runs.retry(run.id), runs.wait(run.id))
    await clock.advance("1m")
    assert (await calls)[2].state == "completed"


async def test_cancel_stops_the_task_function_and_is_not_an_error(runner, clock):
    stopped = []

    @runner.task("task")
    async def task(run):
        try:
            await run.sleep("1h")
        finally:
            stopped.append(run.cancelled)

    run = await task.submit()
    await clock.advance("5s")
    assert (await runner.runs.cancel(run.id)).state == "cancelled"
    await clock.advance("2h")
    run = await runner.runs.get(run.id)
    assert (run.state, run.runtime.total_seconds(), stopped) == ("cancelled", 5, [True])
    assert runner.health().error_count == 0


async def test_cancel_wakes_a_thread_from_the_runs_sleep(runner, clock):
    task = runner.task("task", concurrency=1)(lambda run, time: run.call(run.sleep, time))
    first, second = await task.submit({"time": "50m"}), await task.submit({"time": 0})
    await clock.advance(0)
    await runner.runs.cancel(first.id)
    assert (await runner.runs.wait(second.id, timeout=5)).state == "completed"


async def test_cancel_leaves_a_finished_run_as_it_is(runner):
    run = await runner.runs.wait((await runner.task("task")(nothing).submit()).id)
    assert await runner.runs.cancel(run.id) == run


async def test_hooks_and_submit_return_the_same_run_that_is_stored(runner, clock):
    ended = []

    @runner.task("work", retry=Retry(attempts=2, delays=["1s"]))
    async def work(run, seconds: float, fails: int = 0, notes: bool = False):
        await run.sleep(seconds)
        if notes:
            run.log("noted")
        if run.attempt <= fails:
            raise ValueError("not yet")
        return {"slept": seconds}

    @runner.on_completed
    async def completed(run):
        ended.append(run)

    await runner.pause()
    options = {"group": "g", "labels": {"a": "b"}, "priority": 1, "delay": 1.0005, "title": "é"}
    submitted = [
        await work.submit({"seconds": 0}),
        await work.submit({"seconds": 2.5}, **options),
        await work.submit({"seconds": 1, "fails": 1}),
        await work.submit({"seconds": 1, "notes": True}),
    ]
    assert submitted == await history(runner)
    await runner.resume()
    await clock.advance("1m")
    assert sorted(ended, key=lambda run: run.number) == await history(runner)


@pytest.mark.parametrize("turns", range(4))
async def test_cancelling_one_of_several_runs_that_finish_in_one_commit_affects_no_other(
    runner, clock, turns
):
    go, ended = asyncio.Event(), []

    @runner.task("work")
    async def work(run):
        await go.wait()

    @runner.on_completed
    async def completed(run):
        ended.append(run.id)

    runs = [await work.submit(id=name) for name in "abc"]
    await anext(run async for run in runner.runs.watch("c") if run.state == "running")
    cancelling = asyncio.create_task(runner.runs.cancel("b"))
    for _ in range(turns):
        await asyncio.sleep(0)
    go.set()
    assert (await cancelling).state == "cancelled"
    await clock.advance(0)
    assert await states(runner, *runs) == ["completed", "cancelled", "completed"]
    assert sorted(ended) == ["a", "c"]


async def test_a_group_or_everything_can_be_cancelled(runner, clock):
    task = runner.task("task")(nap)
    runs = [await task.submit(group=group) for group in "abba"]
    await clock.advance(0)
    assert await runner.runs.cancel_group("a") == 2
    assert await states(runner, *runs) == ["cancelled", "running", "running", "cancelled"]
    assert await runner.runs.cancel_all() == 2
    assert await history(runner, state=["queued", "running"]) == []


@pytest.mark.parametrize("turns", range(5))
async def test_a_cancel_or_a_correction_that_races_the_claim_is_not_lost(runner, clock, turns):
    received = {}

    @runner.task("task")
    async def task(run):
        await run.sleep("1s")
        received[run.id] = run.corrections()

    await asyncio.gather(task.submit(id="cancelled"), task.submit(id="corrected"))
    for _ in range(turns):
        await asyncio.sleep(0)
    await asyncio.gather(runner.runs.cancel("cancelled"), runner.runs.correct("corrected", "once"))
    await clock.advance("1m")
    assert received == {"corrected": ["once"]}


async def test_describe_running_gives_the_text_for_a_prompt(runner, clock):
    @runner.task("export", concurrency=1)
    async def export(run, page):
        run.progress(2, 5)
        await run.sleep("10m")

    assert await runner.runs.describe_running("chat") == "There are no unfinished background runs."
    for name in "ab":
        await export.submit({"page": f"{name}.md"}, id=name, group="chat")
    await export.submit({"page": "elsewhere"})
    await clock.advance("90s")
    assert (await runner.runs.describe_running("chat")).splitlines() == [
        "Unfinished background runs (2 of at most 5):",
        "- export: a.md (id a): running for 1m30s, 2 of 5 done",
        "- export: b.md (id b): queued for 1m30s",
    ]


async def test_a_task_function_can_wait_for_a_correction(runner, clock):
    @runner.task("task")
    async def task(run):
        return [await run.wait_for_correction("1s"), await run.wait_for_correction()]

    run = await task.submit()
    await clock.advance("1m")
    assert await runner.runs.correct(run.id, "shorter") == "queued"
    assert (await runner.runs.wait(run.id)).result == [None, "shorter"]
    assert await runner.runs.correct(run.id, "late") == "finished"
    assert await runner.runs.correct("nobody", "hello") == "not_found"
    with pytest.raises(InvalidInput, match=r"^text: "):
        await runner.runs.correct(run.id, " ")


async def test_corrections_survive_a_restart_and_reach_each_attempt(open_runner, clock):
    drained = []

    async def task_function(run):
        await run.sleep("1s")
        drained.extend([run.corrections(), run.corrections()])
        await run.sleep("1m")

    async with open_runner() as runner:
        run = await runner.task("task")(task_function).submit()
        await runner.runs.correct(run.id, "one")
        await clock.advance("2s")
        await runner.runs.correct(run.id, "two")
    async with open_runner() as runner:
        runner.task("task")(task_function)
        await clock.advance("2s")
    assert drained == [["one"], [], ["one", "two"], []]
