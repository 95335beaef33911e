"""Measurements of steps and worker processes. Usage: step_measurements.py FUNCTION [ARGUMENT…]"""

import asyncio
import gc
from concurrent.futures import ThreadPoolExecutor
from resource import RUSAGE_SELF, getrusage
from time import perf_counter

from measurements import report

from quietwork import TaskRunner, connect


def same(n: int) -> int:
    return n


async def same_async(n: int) -> int:
    return n


async def steps(runs, each, kind):
    """A plain step gets a thread, and an async one does not."""
    runs, each, function = int(runs), int(each), same if kind == "plain" else same_async
    async with TaskRunner("runs.db", concurrency=runs) as runner:

        @runner.task("work")
        async def work(run, each: int):
            for n in range(each):
                await run.step("same", function, n)

        async def one(each):
            await (await work.enqueue(each)).result()

        await one(1)
        gc.collect()  # Or the first full collection, of all that was imported, may be timed.
        began = perf_counter()
        await asyncio.gather(*(one(each) for _ in range(runs)))
        return runs * each / (perf_counter() - began)


async def gathered(count, argument_size, figure):
    """Microseconds, or kilobytes of the peak, for each of so many steps at once."""
    async with TaskRunner("runs.db") as runner:

        @runner.task("work")
        async def work(run, count: int, files: list[str]):
            await asyncio.gather(*(run.step("same", same_async, n) for n in range(count)))

        files = [f"{n:020}" for n in range(int(argument_size) // 23)]
        await (await work.enqueue(1, files)).result()
        began, before = perf_counter(), getrusage(RUSAGE_SELF).ru_maxrss
        await (await work.enqueue(int(count), files)).result()
        spent = {
            "time": 1e6 * (perf_counter() - began),
            "memory": getrusage(RUSAGE_SELF).ru_maxrss - before,
        }
        return spent[figure] / int(count)


def steps_by_dbos(runs, each):
    from dbos import DBOS

    runs, each = int(runs), int(each)
    DBOS(config={"name": "bench", "system_database_url": "sqlite:///dbos.db", "log_level": "ERROR"})
    step = DBOS.step()(same)

    @DBOS.workflow()
    def workflow(each):
        for n in range(each):
            step(n)

    DBOS.launch()
    workflow(1)
    began = perf_counter()
    with ThreadPoolExecutor(runs) as pool:
        list(pool.map(workflow, [each] * runs))
    return runs * each / (perf_counter() - began)


def crunch(run):
    return sum(n * n for n in range(60_000_000))


async def crunching(where):
    """Starting the workers is included."""
    async with TaskRunner("runs.db", concurrency=4) as runner:
        task, began = runner.task("crunch", process=where == "processes")(crunch), perf_counter()
        for handle in [await task.enqueue() for _ in range(4)]:
            await handle.result()
        return perf_counter() - began


async def delay_through_connect():
    """The slowest of 50, in milliseconds."""
    delays, started = [], asyncio.Queue()
    async with TaskRunner("runs.db") as runner, connect("runs.db") as client:

        @runner.task("note")
        async def note(run):
            started.put_nowait(perf_counter())

        for _ in range(50):
            await asyncio.sleep(0.02)
            began = perf_counter()
            await client.runs.submit("note")
            delays.append(await started.get() - began)
    return 1000 * max(delays)


if __name__ == "__main__":
    report(globals())
