"""An app that gets killed. Arguments: the name of a function below, and a store."""

import asyncio
import itertools
import os
import sys

from quietwork import Every, TaskRunner

runner = TaskRunner(sys.argv[2])


@runner.task("work")
async def work(run):
    await run.sleep(0.1)


@runner.task("poison")
async def poison(run):
    await run.sleep(0.01)
    os.kill(os.getpid(), 9)  # SIGKILL, or on Windows TerminateProcess.


async def flood():
    """Wait until a schedule has fired and a run is running, and then submit runs forever.

    Print the id of each run that is acknowledged.
    """
    holding = asyncio.Event()

    @runner.task("hold")
    async def hold(run):
        holding.set()
        await run.sleep("1h")

    runner.task("tick", schedule=Every("5ms"))(lambda run: None)
    async for run in runner.runs.watch():
        if run.task == "tick":
            break
    await hold.submit(id="held")
    await holding.wait()

    async def submit(sender):
        for number in itertools.count():
            print((await work.submit(id=f"{os.getpid()}-{sender}-{number}")).id, flush=True)

    await asyncio.gather(*map(submit, range(5)))


async def poisoned():
    """A run that kills the process starts with two other runs, while three more are queued."""
    tasks = [work, work, poison, work, work, work]
    runs = await asyncio.gather(*(task.submit(id=str(n)) for n, task in enumerate(tasks)))
    for run in runs:
        await runner.runs.wait(run.id)
    print(runner.health().task("poison").error)


async def main():
    async with runner:
        await globals()[sys.argv[1]]()


asyncio.run(main())
