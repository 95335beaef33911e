import asyncio
import gc
import sys
import threading

import psutil

from quietwork import TaskRunner
from quietwork_proto import control_pb2 as pb
from quietwork_proto import control_pb2_grpc, dial_async
from support.chaos import scaled
from support.folders import chain, write
from support.runtimes import NO_AGENT, open_workspace
from support.skips import WINDOWS


async def holdings():
    for thread in threading.enumerate():
        if thread.name.startswith("quietwork"):
            await asyncio.to_thread(thread.join, 5)
    gc.collect()
    ours = [thread for thread in threading.enumerate() if not thread.name.startswith("asyncio")]
    descriptors = psutil.Process().num_handles() if WINDOWS else psutil.Process().num_fds()
    return len(ours), descriptors, sys.getallocatedblocks()


async def test_opening_and_closing_leaks_no_thread_descriptor_or_memory(root):
    async def open_and_close(times):
        for _ in range(times):
            async with (
                open_workspace(root) as runtime,
                dial_async(runtime.server.endpoint) as channel,
            ):
                await runtime.indexing.refresh()
                await control_pb2_grpc.ControlStub(channel).Search(pb.SearchRequest(text="gone"))

    write(root, {**chain(5), "quietwork.toml": NO_AGENT})
    await open_and_close(3)
    before = await holdings()
    await open_and_close(times := scaled(10, 200))
    # gRPC closes its poller's descriptors after a collection, and announces nothing.
    for _ in range(100):
        if (after := await holdings())[1] <= before[1]:
            break
        await asyncio.sleep(0.05)
    threads, descriptors, blocks = (now - then for now, then in zip(after, before, strict=True))
    assert threads <= 0
    assert descriptors <= 0
    # One open workspace takes thousands.
    assert blocks < 3000 + 20 * times


async def test_a_million_events_leak_nothing():
    received = asyncio.Queue()

    async def consume(events):
        received.put_nowait(len(events))

    async with TaskRunner() as runner:
        task = runner.on_events("saves", capacity=1000, debounce="1h")(consume)
        gc.collect()
        before = threading.active_count(), sys.getallocatedblocks()
        for start in range(0, 1_000_000, 1000):
            for event in range(start, start + 1000):
                task.try_send(event)
            assert await received.get() == 1000
        gc.collect()
        assert threading.active_count() <= before[0]
        assert sys.getallocatedblocks() - before[1] < 3000
