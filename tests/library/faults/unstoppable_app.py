"""Shuts down a runner whose task functions will not stop.

Arguments: `asyncio` or `thread`, and a store.
"""

import asyncio
import contextlib
import json
import sys
import threading
import time

from quietwork import TaskRunner

runner = TaskRunner(sys.argv[2], concurrency=4)
begun = threading.Semaphore(0)


def blocks(_):
    begun.release()
    threading.Event().wait()


async def hangs(_):
    begun.release()
    await asyncio.Event().wait()


async def swallows(_):
    begun.release()
    while True:
        with contextlib.suppress(asyncio.CancelledError):
            await asyncio.Event().wait()


async def get_stuck_and_shut_down():
    runner.on_completed(blocks)
    runner.on_events("blocks events")(blocks).try_send(1)
    for function in (blocks, hangs, swallows, lambda _: None):
        await runner.task(function.__name__)(function).submit()
    for _ in range(5):
        await asyncio.to_thread(begun.acquire)
    began = time.monotonic()
    abandoned = await runner.shutdown_and_wait()
    print(json.dumps({"abandoned": abandoned, "seconds": time.monotonic() - began}))


async def main():
    async with runner:
        await get_stuck_and_shut_down()


if sys.argv[1] == "asyncio":
    asyncio.run(main())
else:
    with runner.in_thread() as portal:
        portal.call(get_stuck_and_shut_down)
