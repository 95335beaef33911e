"""An app with two schedules. closed_app.js is its twin, and test_cron.py says how both are used."""

import asyncio
import json
import os
import sys

from quietwork import Background, Every, TaskRunner

mode = sys.argv[1]
runner = TaskRunner("runs.db")
schedule = Every("1h", initial_delay="5s")


def log(what):
    with open("steps.log", "a") as file:
        print(mode, what, os.getpid(), file=file)


async def copy(part):
    log(part)
    if mode == "--background" and part == 2:
        await asyncio.sleep(600)


@runner.task("tidy", schedule=schedule)
async def tidy(run):
    log("tidy")


@runner.task("backup", schedule=schedule)
async def backup(run):
    for part in range(4):
        await run.step("copy", copy, part)


async def main():
    if mode == "--background":
        return print(await runner.run_until_idle())
    async with runner:
        for task in ("tidy", "backup") if mode == "--open" else ():
            (run,) = await runner.runs.list(task=task)
            run = await runner.runs.wait(run.id)
            print(json.dumps([task, run.state, run.attempts, run.crashes, run.ran_in_background]))
    return None


asyncio.run(main())
if mode in ("--enable", "--disable"):
    background = Background(sys.argv[2], [sys.executable, __file__, "--background"], every="1m")
    background.enable() if mode == "--enable" else background.disable()
