"""An app that is killed while it imports photos. It prints the lines that a `KillLog` reads.

Arguments: the name of a function below, and a store.
"""

import asyncio
import os
import sys

from quietwork import Every, Retention, Retry, TaskRunner, connect

PHOTOS = 3
TICK = "50ms"


def log_event(word, *words):
    """Print a line in one write, so that a kill cannot split it.

    It goes to stderr, which is the only stream that worker processes share with the app.
    """
    os.write(2, " ".join([word, str(os.getpid()), *words]).encode() + b"\n")


async def step(run, name, value):
    def work() -> tuple[int, str]:
        log_event("began", run.id, name)
        return value, os.urandom(4).hex()

    result, token = await run.step(name, work)
    log_event("stored", run.id, name, token)
    return result


async def thumbnail(run, photo: int) -> int:
    return await step(run, "scale", photo) + await step(run, "save", photo)


def make_runner(store):
    runner = TaskRunner(store, concurrency=4, retention=Retention(per_schedule=10**6))
    in_app = runner.task("thumbnail", rate_limit="1000/1s")(thumbnail)
    retry = Retry(attempts=100, delays=["1ms"])
    in_worker = runner.task("thumbnail apart", process=True, concurrency=1, retry=retry)(thumbnail)

    @runner.task("ping")
    async def ping(run) -> None:
        log_event("began", run.id, "ping")

    @runner.task("import")
    async def import_(run, processes: bool) -> int:
        count = await step(run, "list", PHOTOS)
        children = [await run.spawn(in_worker if processes else in_app, n) for n in range(count)]
        await run.defer("1ms")
        return await step(run, "sum", sum([await child.result() for child in children]))

    return runner


async def submit_and_wait(runs):
    log_event("acknowledged", run_id := (await runs.submit("ping")).id)
    if (await runs.wait(run_id)).state == "completed":
        log_event("completed", run_id)


async def work(store):
    """Execute runs until stdin closes.

    It submits ever more slowly, so that a starting worker gets CPU time.
    """

    async def ping():
        pause = 0.003
        while not closed.done():
            await submit_and_wait(runner.runs)
            await asyncio.wait([closed], timeout=(pause := min(1.5 * pause, 0.5)))

    runner = make_runner(store)
    runner.task("tick", schedule=Every(TICK))(lambda run: None)
    async with runner:
        closed = asyncio.ensure_future(asyncio.to_thread(os.read, 0, 1))
        await asyncio.gather(ping(), ping())


async def submit_through_connect(store):
    async with connect(store) as client:
        while True:
            log_event("acknowledged", (await client.runs.submit("ping")).id)


async def finish(store):
    """Finish every run. Retry those that failed because they were killed three times in a row."""
    runner = make_runner(store)
    runner.task("tick")(lambda run: None)
    async with runner:
        while runs := await runner.runs.list(state=("queued", "running", "waiting")):
            await asyncio.gather(*(runner.runs.wait(run.id) for run in runs))
        for task in ("import", "ping"):
            while runs := await runner.runs.list(task=task, state="failed", limit=1):
                assert "the process ended 3 times" in runs[0].error, runs[0]
                await runner.runs.wait((await runner.runs.retry(runs[0].id)).id)
        assert await runner._parts.store.verify() == []


if __name__ == "__main__":
    asyncio.run(globals()[sys.argv[1]](sys.argv[2]))
