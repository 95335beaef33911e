import asyncio

import pytest

from quietwork import ChannelClosed, TaskRunner


@pytest.mark.parametrize("paused", [False, True])
async def test_what_is_queued_is_delivered_before_the_runner_stops(open_runner, paused):
    runner, dropped = open_runner(), []
    record = runner.task("record")(lambda run, pages: None)
    drop = runner.on_events("drop", debounce="1h", on_shutdown="drop")(dropped.append)

    @runner.on_events("save", debounce="1h")
    async def save(pages):
        await record.submit({"pages": pages})

    for page in "ab":
        async with runner:
            await (runner.pause() if paused else runner.resume())
            save.try_send(page), drop.try_send(page)
    with pytest.raises(ChannelClosed):
        save.try_send("c")
    async with runner:
        assert [run.arguments["pages"] for run in await runner.runs.list()] == [["b"], ["a"]]
    assert dropped == []


async def test_the_running_batch_finishes_before_the_flush():
    batches, began, may_end = [], asyncio.Event(), asyncio.Event()
    async with TaskRunner() as runner:

        @runner.on_events("save", on_shutdown="flush")
        async def save(pages):
            began.set()
            await may_end.wait()
            batches.append(pages)

        save.try_send("a")
        await began.wait()
        save.try_send("b")

        @runner.on_events("late", debounce="1h", on_shutdown="flush")
        async def late(_):
            may_end.set()

        late.try_send("go")

    assert batches == [["a"], ["b"]]


async def test_a_flush_that_hangs_is_abandoned(release, monkeypatch):
    monkeypatch.setattr("quietwork.engine.lifecycle.FUNCTIONS_DEADLINE", 0.2)
    async with TaskRunner() as runner:
        runner.on_events("save", on_shutdown="flush")(lambda _: release.wait()).try_send("a")
        while runner.health().task("save").status != "running":  # noqa: ASYNC110
            await asyncio.sleep(0)
        assert await runner.shutdown_and_wait() == ["save"]
