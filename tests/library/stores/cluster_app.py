"""A worker for the Redis tests. It prints a line when it starts, and when it first becomes idle."""

import asyncio
import os
from pathlib import Path

from quietwork import TaskRunner

runner = TaskRunner(os.environ["TEST_STORE"], concurrency=10)


@runner.task("work")
async def work(run, seconds: float = 0.01, fatal: bool = False):
    if fatal and not (mark := Path(os.environ["TEST_COMPLETED"]).with_name(run.id)).exists():
        mark.touch()
        os.kill(os.getpid(), 9)  # SIGKILL, or on Windows TerminateProcess.
    await run.sleep(seconds)
    return os.getpid()


async def rest(run, seconds: float = 0):
    await run.sleep(seconds)


for name in ("first", "second"):
    runner.task(name, lane="shared", concurrency=1)(rest)


@runner.on_completed
async def completed(run):
    descriptor = os.open(os.environ["TEST_COMPLETED"], os.O_WRONLY | os.O_APPEND | os.O_CREAT)
    os.write(descriptor, f"{run.id}\n".encode())
    os.close(descriptor)


async def main():
    async with runner:
        print("started", flush=True)
        changes = runner.watch_health()
        await anext(health async for health in changes if health.active_count)
        await anext(health async for health in changes if not health.active_count)
        print("stopped", flush=True)
        await asyncio.Event().wait()


asyncio.run(main())
