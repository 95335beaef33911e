# answer.py
import asyncio
import sys

import quietwork


async def main(store: str, answer: str) -> None:
    async with quietwork.connect(store) as client:
        for run in await client.runs.list(task="import", state="waiting"):
            await client.runs.send(run.id, "delete_originals", answer == "delete")
            print("Answered", run.id)


asyncio.run(main(*sys.argv[1:]))
