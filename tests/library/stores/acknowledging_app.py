"""Runs many small runs, and reports each acknowledgement. Usage: acknowledging_app.py STORE"""

import asyncio
import os
import sys

from quietwork import TaskRunner


async def work(store, acknowledge, callers=4, runs=6):
    """`acknowledge` gets a word that is stored only by what is being acknowledged."""
    runner = TaskRunner(store)

    @runner.task("task")
    async def task(run, n: int) -> str:
        acknowledge(await run.step("step", "stepped{}x".format, n))
        return f"finished{n}x"

    async def call(first):
        for n in range(first, first + runs):
            handle = await task.using(id=f"submitted{n}x").enqueue(n)
            acknowledge(handle.id)
            while n % 2 and not (run := await runner.runs.get(handle.id)).finished:
                pass
            acknowledge(run.result if n % 2 else await handle.result())

    runner.on_completed(lambda run: acknowledge(run.result))
    async with runner:
        await asyncio.gather(*(call(first * runs) for first in range(callers)))


if __name__ == "__main__":
    asyncio.run(work(sys.argv[1], lambda word: os.write(1, f"{word}\n".encode())))
