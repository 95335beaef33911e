"""An event task, a schedule and a run that is retried, stored in `state/runs.db`."""

import asyncio

from quietwork import Every, Retry, RunContext, TaskRunner, TransientError

runner = TaskRunner("state/runs.db")
indexed = asyncio.Event()


@runner.on_events("indexing", debounce="100ms")
async def index(pages: list[str]) -> None:
    print("indexing", pages)
    indexed.set()


@runner.task("tidy", schedule=Every("24h", initial_delay="1m", jitter_percent=10))
def tidy(run: RunContext) -> None:
    run.log("A plain function runs on a thread.")


@runner.task("export", retry=Retry(delays=["50ms", "1s"]), timeout="10m")
async def export(run: RunContext, page: str) -> dict[str, int]:
    if run.attempt == 1:
        raise TransientError("the printer is warming up")
    return {"words": 120}


async def main() -> None:
    async with runner:
        for page in ("Keep.md", "Moat.md", "Keep.md"):
            index.try_send(page)
        await indexed.wait()

        run = await export.submit({"page": "Keep.md"})
        run = await runner.runs.wait(run.id)
        print(f"{run.title} {run.state} on attempt {run.attempts}: {run.result}")

        health = runner.health()
        print(f"{health.task_count} tasks, healthy: {health.healthy}")


if __name__ == "__main__":
    asyncio.run(main())
