"""An app that is terminated during a long step. It prints what happens. Argument: a store."""

import asyncio
import os
import sys

from quietwork import TaskRunner

runner = TaskRunner(sys.argv[1])
runner.on_events("index", on_overflow=lambda: os.write(1, b"rescan\n"))(print)


@runner.task("long")
async def long(run):
    os.write(1, b"began\n")
    await run.step("long", asyncio.sleep, 3600)


with runner.in_thread() as portal:
    portal.call(long.submit, id="long")
    sys.stdin.read()
