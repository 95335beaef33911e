"""Reports each event loop iteration that is late. Load it with `quietwork serve --app`."""

import asyncio
import os
import time

STEP = 0.005
_tasks = []


def setup(workspace):
    _tasks.append(asyncio.get_running_loop().create_task(_tick(os.environ["TICKER_FILE"])))


async def _tick(path):
    with open(path, "w", buffering=1) as file:  # noqa: ASYNC230
        while True:
            began, spent = time.perf_counter(), time.process_time()
            await asyncio.sleep(STEP)
            # Time in which none of its threads had a core is the machine's stall, and not ours.
            late = min(time.perf_counter() - began - STEP, time.process_time() - spent)
            if late > STEP:
                print(time.time(), late, file=file)
