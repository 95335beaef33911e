"""Batches that fail, and how lost events are reported."""

import asyncio

import pytest

from library.harness import until_status
from quietwork import ChannelFull, Retry, RetryAfter, TransientError


async def test_one_bad_event_loses_only_itself_and_health_says_so(runner, clock):
    delivered, rescans = [], []

    @runner.on_events("index", debounce="1s", on_overflow=lambda: rescans.append(len(delivered)))
    async def index(pages):
        if 3 in pages:
            raise ValueError("page 3")
        delivered.extend(pages)

    for batch in (range(10), [10]):
        for page in batch:
            index.try_send(page)
        await clock.advance("2s")
    assert (delivered, rescans) == ([0, 1, 2, 4, 5, 6, 7, 8, 9, 10], [9])
    (warning,) = (health := runner.health()).warnings
    assert (health.healthy, health.task("index").dropped) == (False, 1)
    assert '"index" has lost 1 event: ExecutionFailed: ValueError: page 3' in warning.message
    await clock.advance("61m")
    assert runner.health().healthy


async def test_a_batch_is_retried_and_then_delivered_event_by_event(runner, clock):
    calls = {"default": [], "given": []}

    def failing(name, error, times):
        async def deliver(batch):
            calls[name].append(batch[:])
            batch.clear()
            if len(calls[name]) <= times:
                raise error

        return deliver

    default = runner.on_events("default")(failing("default", TransientError, 2))
    given = runner.on_events("given", retry=Retry(2))(failing("given", ValueError, 2))
    for task in (default, given):
        task.try_send(1), task.try_send(2)
    await clock.advance("1m")
    assert calls == {"default": [[1, 2]] * 3, "given": [[1, 2], [1, 2], [1], [2]]}
    assert runner.health().healthy


async def test_a_rescan_that_sends_the_bad_event_again_does_not_spin(runner, clock):
    rescans = []

    async def rescan():
        rescans.append(index.try_send("bad"))

    @runner.on_events("index", on_overflow=rescan)
    async def index(pages):
        raise ValueError

    index.try_send("bad")
    await clock.advance("1m")
    assert len(rescans) == 6


async def test_an_interrupted_flush_causes_a_rescan_at_the_next_start(
    open_runner, clock, monkeypatch
):
    monkeypatch.setattr("quietwork.engine.lifecycle.FUNCTIONS_DEADLINE", 0.1)
    rescans = []

    async def index(pages):
        await asyncio.sleep(3600 * ("hang" in pages))

    for launch, event in enumerate(["quick", "hang", "quick", "quick"]):
        runner = open_runner()
        task = runner.on_events("index", on_overflow=lambda n=launch: rescans.append(n))(index)
        async with runner:
            await clock.advance(0)
            task.try_send(event)
    assert rescans == [2]


async def test_a_task_that_is_removed_gets_what_is_queued(runner, clock):
    batches = []
    runner.on_events("index", debounce="1h")(batches.append).try_send("a")
    runner.remove("index")
    await clock.advance(0)
    assert batches == [["a"]]


async def test_a_flush_forwards_events_waits_out_a_short_outage_and_cuts_a_rescan_short(
    runner, clock
):
    delivered, errors = [], [TransientError()]

    async def rescan():
        await asyncio.Event().wait()

    @runner.on_events("last")
    async def last(pages):
        if errors:
            raise errors.pop()
        delivered.extend(pages)

    @runner.on_events("first", capacity=1, on_overflow=rescan)
    async def first(pages):
        last.try_send(*pages)

    first.try_send("a")
    with pytest.raises(ChannelFull):
        first.try_send("refused")
    await until_status(runner, "first", "running")
    assert (await runner.shutdown_and_wait(), delivered) == ([], ["a"])


async def test_a_batch_is_not_split_before_the_delay_that_was_asked_for(runner, clock):
    times = []

    @runner.on_events("index", retry=Retry(1))
    async def index(pages):
        times.append(clock.awake())
        if len(pages) > 1:
            raise RetryAfter("slow down", 60)

    index.try_send(1), index.try_send(2)
    await clock.advance("2m")
    assert times == [0, 60, 60]
