"""An app whose third step never ends in a background launch. Usage: STORE LOG HOW"""

import asyncio
import sys
import time
from pathlib import Path

from quietwork import TaskRunner


def app(store, log, how=""):
    runner = TaskRunner(store)

    def note(n):
        with Path(log).open("a") as file:
            print(n, file=file)

    async def copy(n):
        await asyncio.to_thread(note, n)
        if how and n == 2:
            print("reached", flush=True)
            if how == "blocks the loop":
                time.sleep(600)  # noqa: ASYNC251
            await asyncio.Event().wait()

    @runner.task("import")
    async def import_(run):
        for n in range(4):
            await run.step("copy", copy, n)

    return runner


if __name__ == "__main__":
    print(asyncio.run(app(*sys.argv[1:]).run_until_idle()), flush=True)
