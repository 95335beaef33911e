"""What 10,000 waiting or paused runs cost. Usage: waiting_runs.py STORE [fill | open]

The store's name says what its runs are: `waiting.db`, `paused.db` or `empty.db`. `open` prints the
milliseconds that opening takes, the megabytes and threads of the process, and its idle CPU time.
"""

import asyncio
import json
import sys
import time
from pathlib import Path

import psutil

from quietwork import TaskRunner

RUNS = 10_000
IDLE_SECONDS = 5


async def ask(run) -> bool:
    return await run.receive("delete", bool, timeout="7d")


async def fill(runner, task, kind):
    async with runner:
        if kind == "empty":
            return
        if kind == "paused":
            await runner.pause()
        handles = await asyncio.gather(*(task.enqueue() for _ in range(RUNS)))
        if kind == "paused":
            await asyncio.gather(*(runner.runs.pause(handle.id) for handle in handles))
            await runner.resume()
        async for health in runner.watch_health():
            if health.task("ask").waiting_runs + health.task("ask").paused_runs == RUNS:
                return


async def cost_of_opening(runner, task, kind):
    began, process = time.perf_counter(), psutil.Process()
    async with runner:
        opening = time.perf_counter() - began
        await asyncio.sleep(1)
        used = time.process_time()
        await asyncio.sleep(IDLE_SECONDS)
        idle = (time.process_time() - used) * 1000 * 60 / IDLE_SECONDS
        print(
            json.dumps(
                [1000 * opening, process.memory_info().rss / 1e6, process.num_threads(), idle]
            )
        )


if __name__ == "__main__":
    runner = TaskRunner(store := Path(sys.argv[1]))
    work = fill if sys.argv[2] == "fill" else cost_of_opening
    asyncio.run(work(runner, runner.task("ask")(ask), store.stem))
