"""An app that gets killed in the middle of its imports. Arguments: a store, and a ledger."""

import asyncio
import os
import sys

from quietwork import TaskRunner

PHOTOS = 3


def note(*words):
    """One write, so that a kill leaves whole lines."""
    with open(sys.argv[2], "ab", buffering=0) as ledger:
        ledger.write(" ".join(map(str, words)).encode() + b"\n")


async def step(run, name, value):
    def work() -> int:
        note("began", run.id, name)
        return value

    result = await run.step(name, work)
    note("stored", run.id, name)
    return result


async def thumbnail(run, photo: int) -> int:
    return await step(run, "scale", photo) + await step(run, "save", photo)


def make_runner(store):
    runner = TaskRunner(store, concurrency=4)
    here = runner.task("thumbnail", rate_limit="1000/1s")(thumbnail)
    apart = runner.task("thumbnail apart", process=True)(thumbnail)

    @runner.task("import")
    async def import_(run, processes: bool) -> int:
        count = await step(run, "list", PHOTOS)
        children = [await run.spawn(apart if processes else here, n) for n in range(count)]
        await run.defer("1ms")
        return await step(run, "sum", sum([await child.result() for child in children]))

    return runner


async def main():
    async with make_runner(sys.argv[1]) as runner:
        async for run in runner.runs.watch():
            os.write(1, f"{run.state}\n".encode())


if __name__ == "__main__":
    asyncio.run(main())
