"""The longest event loop stall during the heaviest calls. Usage: loop_latency.py FUNCTION"""

import asyncio
import sys
from contextlib import asynccontextmanager
from time import perf_counter

from measurements import nothing, report

from quietwork import Cron, Retry, TaskRunner

RUNS, SCHEDULES, AT_ONCE = 100_000, 10_000, 200


class Stalls:
    longest = 0

    @asynccontextmanager
    async def during(self, what):
        async def tick():
            while True:
                began = perf_counter()
                await asyncio.sleep(0.001)
                gaps.append(perf_counter() - began)

        gaps, ticking, began = [0], asyncio.create_task(tick()), perf_counter()
        await asyncio.sleep(0)
        yield
        await asyncio.sleep(0.01)
        ticking.cancel()
        self.longest = max(self.longest, 1000 * max(gaps))
        seconds = perf_counter() - began
        print(f"{what}: {seconds:.2f} s, held for {1000 * max(gaps):.0f} ms", file=sys.stderr)


async def repeat(count, call):
    for _ in range(count // AT_ONCE):
        await asyncio.gather(*(call() for _ in range(AT_ONCE)))


async def with_many_runs():
    stalls, full, runner = Stalls(), asyncio.Event(), TaskRunner("runs.db")
    held = runner.task("held", needs=["never"])(nothing)

    @runner.task("parent", timeout="never")
    async def parent(run):
        for _ in range(RUNS // AT_ONCE):
            await asyncio.gather(*(run.spawn(held) for _ in range(AT_ONCE)))
        full.set()
        await asyncio.Event().wait()

    @runner.task("stepping", timeout="never", retry=Retry(attempts=2))
    async def stepping(run):
        for _ in range(RUNS // AT_ONCE - 1):
            if run.attempt > 1:
                for _ in range(AT_ONCE):
                    await run.step("step", nothing, None)
            else:
                await asyncio.gather(*(run.step("step", nothing, None) for _ in range(AT_ONCE)))
        if run.attempt == 1:
            raise TimeoutError

    async with runner:
        async with stalls.during("steps, and their replay"):
            await (await stepping.enqueue()).result()
        async with stalls.during("submit"):
            await repeat(RUNS, held.submit)
        async with stalls.during("list, health and why"):
            await runner.runs.list(limit=1000), runner.health(), await runner.why("held")
        async with stalls.during("cancel_all"):
            assert await runner.runs.cancel_all() == RUNS
        async with stalls.during("spawn"):
            run = await parent.submit()
            await full.wait()
        async with stalls.during("cancel their parent"):
            await runner.runs.cancel(run.id)
        async with stalls.during("retry it, and replay its steps"):
            full.clear()
            await runner.runs.retry(run.id)
            await full.wait()
    return stalls.longest


async def with_many_schedules():
    stalls, runner = Stalls(), TaskRunner("runs.db", concurrency=100)
    runner.task("task")(nothing)
    cadence = Cron("* * * * *", "Europe/Berlin")
    async with runner:
        await runner.pause()
        async with stalls.during("create"):
            await repeat(SCHEDULES, lambda: runner.schedules.create("task", cadence))
        async with stalls.during("list and health"):
            await runner.schedules.list(), runner.health(), await runner.why("task")
    async with stalls.during("open, and fire all"), runner:
        await runner.resume()
        changes, ended = runner.runs.watch(), 0
        while ended < SCHEDULES:
            ended += (await anext(changes)).finished
    return stalls.longest


if __name__ == "__main__":
    report(globals())
