import asyncio
import threading

import pytest

from library.harness import until_status
from quietwork import ChannelClosed, ChannelFull, InvalidInput
from quietwork.calling.waker import sleep


@pytest.fixture
def batches():
    return []


@pytest.fixture
def collector(runner, batches):
    async def collect(batch):
        batches.append(batch)

    return lambda **options: runner.on_events("index", **options)(collect)


async def test_whatever_is_queued_forms_one_batch(collector, batches, clock):
    index = collector()
    for page in "aba":
        index.try_send(page)
    await clock.advance(0)
    assert batches == [["a", "b", "a"]]


async def test_events_sent_before_the_start_are_delivered(open_runner, batches, clock):
    runner = open_runner()
    runner.on_events("index")(batches.append).try_send("early")
    async with runner:
        await clock.advance(0)
    assert batches == [["early"]]


async def test_equal_events_merge_and_each_restarts_the_debounce(collector, batches, clock):
    index = collector(debounce="2s")
    for page in "bab":
        index.try_send(page)
        await clock.advance("1999ms")
    assert batches == []
    await clock.advance("1ms")
    assert batches == [["b", "a"]]


async def test_unhashable_events_merge_too(collector, batches, clock):
    index = collector(debounce="1s")
    for event in ({"page": "a"}, "b", {"page": "a"}, (1, []), (1, [])):
        index.try_send(event)
    await clock.advance("1s")
    assert batches == [[{"page": "a"}, "b", (1, [])]]


@pytest.mark.parametrize(("max_wait", "first"), [(None, 10), ("3s", 3), ("never", 20)])
async def test_max_wait_bounds_the_delay(collector, batches, clock, max_wait, first):
    index = collector(debounce="2s", max_wait=max_wait)
    for second in range(20):
        index.try_send(second)
        await clock.advance("1s")
    await clock.advance("1s")
    assert batches[0] == list(range(first))


async def test_a_channel_that_fills_flushes_early(collector, batches, clock):
    index = collector(capacity=2, debounce="1h")
    index.try_send("a")
    await clock.advance("1s")
    index.try_send("b")
    index.try_send("a")  # A repeat needs no room.
    await clock.advance(0)
    assert batches == [["a", "b"]]


async def test_the_default_capacity_is_256(runner, collector):
    index = collector()
    for event in range(256):
        index.try_send(event)
    with pytest.raises(ChannelFull, match='"index" already holds 256 events'):
        index.try_send(256)
    health = runner.health().task("index")
    assert (health.status, health.queue_depth, health.dropped) == ("queued", 256, 1)


async def test_the_overflow_hook_is_called_once_when_there_is_room(collector, batches, clock):
    index = collector(capacity=1, on_overflow=lambda: index.try_send("rescan"))
    index.try_send("a")
    for page in "bc":
        with pytest.raises(ChannelFull):
            index.try_send(page)
    await clock.advance(0)
    assert batches == [["a"], ["rescan"]]


async def test_an_overflow_hook_that_raises_loses_no_batch(runner, collector, batches, clock):
    index = collector(capacity=1, on_overflow=lambda: 1 / 0)
    index.try_send("a")
    with pytest.raises(ChannelFull):
        index.try_send("b")
    await clock.advance(0)
    assert batches == [["a"]]
    assert "ZeroDivisionError" in runner.health().task("index").error


@pytest.mark.parametrize("debounce", [None, "1ms"])
async def test_events_from_many_threads_all_arrive_in_order(open_runner, debounce):
    received, complete = [], asyncio.Event()
    async with open_runner(clock=None) as runner:

        @runner.on_events("index", capacity=8000, debounce=debounce)
        async def index(batch):
            received.extend(batch)
            if len(received) == 8000:
                complete.set()

        def send(sender):
            for number in range(2000):
                index.try_send((sender, number))

        await asyncio.gather(complete.wait(), *(asyncio.to_thread(send, n) for n in range(4)))
    for sender in range(4):
        assert [number for who, number in received if who == sender] == list(range(2000))


async def test_a_sync_event_task_runs_on_a_thread(runner, clock):
    threads = []
    runner.on_events("index")(lambda _: threads.append(threading.current_thread())).try_send(1)
    await clock.advance(0)
    assert [thread.name for thread in threads] == ["quietwork-index"]


async def test_a_task_added_again_waits_for_its_last_batch(runner, clock):
    began = []

    async def slow(batch):
        began.append(clock.awake())
        await sleep(clock, 5)

    runner.on_events("index")(slow).try_send(1)
    await clock.advance("1s")
    runner.remove("index")
    runner.on_events("index")(slow).try_send(2)
    await clock.advance("1m")
    assert began == [0, 5]


async def test_a_timed_out_batch_that_will_not_stop_holds_back_the_next(open_runner, release):
    batches, second = [], asyncio.Event()
    loop = asyncio.get_running_loop()
    async with open_runner(clock=None) as runner:

        @runner.on_events("index", timeout="10ms")
        def index(batch):
            batches.append((batch, release.is_set()))
            release.wait()
            if batch == [2]:
                loop.call_soon_threadsafe(second.set)

        index.try_send(1)
        health = await until_status(runner, "index", "error")
        assert health.error == "TaskTimeout: still running after 10ms"
        index.try_send(2)
        await runner.runs.list()
        release.set()
        await second.wait()
    assert batches == [([1], False), ([2], True)]


@pytest.mark.parametrize("debounce", [None, "1s"])
async def test_shutdown_closes_the_channel_and_may_drop_its_queue(
    runner, collector, batches, debounce
):
    index = collector(debounce=debounce, on_shutdown="drop")
    index.try_send("a")
    await runner.shutdown_and_wait()
    with pytest.raises(ChannelClosed):
        index.try_send("a")
    assert batches == []


async def test_removing_a_task_closes_its_channel(runner, collector):
    index = collector()
    runner.remove("index")
    with pytest.raises(ChannelClosed, match='"index" no longer takes events'):
        index.try_send("a")
    assert runner.health().task_count == 0


@pytest.mark.parametrize(
    ("field", "value"), [("capacity", 0), ("debounce", "x"), ("max_wait", 0), ("timeout", -1)]
)
async def test_a_bad_option_is_refused_by_field(collector, field, value):
    with pytest.raises(InvalidInput, match=f"^{field}: "):
        collector(**{field: value})
