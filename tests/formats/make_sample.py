"""Makes the sample of today's formats: make_sample.py FOLDER. A released sample never changes."""

import asyncio
import os
import shutil
import sqlite3
import subprocess
import sys
import tempfile
from contextlib import closing, suppress
from datetime import datetime
from functools import partial
from pathlib import Path
from zoneinfo import ZoneInfo

from quietwork import Cron, TaskRunner
from quietwork.testing import ManualClock
from support.runtimes import open_workspace

sys.path.insert(0, str(Path(__file__).parents[1]))
from support.folders import write
from support.redis_servers import redis_server

NOTES = {
    "Keep.md": "A tower.\n",
    "a.md": "See [[Kepe]].\n",
    "b.md": "See [[Keep Tower]].\n",
    "Keep-tower.md": "Tall.\n",
}


async def export(run, page: str):
    run.log(f"Exporting {page}")
    run.section("summary", "All of it")
    return {"words": 2}


async def archive(run, child):
    pages = await run.step("list", list, ["Keep.md"])
    handle = await run.spawn(child, page=pages[0])
    with suppress(ValueError):
        await run.step("check", int, "no number")
    await run.defer("1h")
    return await handle.result()


async def remind(run, when: datetime, text: str):
    return when.tzinfo.key, len(text)


async def ask(run, page: str):
    return page, await run.receive("first", int), await run.receive("second", bool)


async def fill(runner):
    await runner.task("ask", version=2)(ask).using(id="asking").enqueue("a.md")
    await runner.runs.send("asking", "first", 1)
    async for run in runner.runs.watch("asking"):
        if run.state == "waiting" and "second" in run.awaiting_messages:
            break
    await runner.runs.pause("asking")
    await runner.runs.send("asking", "unread", "kept")
    await runner.pause(task="ask")
    child = runner.task("part", rate_limit="1/1d")(export)
    parent = runner.task("archive")(partial(archive, child=child))
    await parent.using(id="deferred", dedupe_key="k").enqueue()
    async for run in runner.runs.watch("deferred"):
        if run.cause == "deferred":
            break
    await runner.runs.wait((await runner.runs.steps("deferred"))[1].result)
    await parent.using(id="follower", dedupe_key="k", on_duplicate="replace").enqueue()
    await runner.runs.submit("export", {"page": "Keep.md"}, id="done", labels={"by": "me"})
    await runner.runs.wait("done")
    await runner.runs.submit("export", {"page": "a.md"}, id="later", delay="1h")
    zoned = datetime(2026, 3, 28, tzinfo=ZoneInfo("Europe/Berlin"))
    await runner.task("remind")(remind).using(id="zoned", delay="1h").enqueue(zoned, "x" * 3000)
    await runner.schedules.create(
        "export", Cron("0 9 * * MON", "Europe/Berlin"), {"page": "b.md"}, id="weekly"
    )


async def main(target, scratch):
    os.environ["QUIETWORK_HOME"] = str(
        write(scratch / "home", {"config.toml": "embedding.enabled = false"})
    )
    root, clock = write(scratch / "notes", NOTES), ManualClock()
    async with open_workspace(
        root, brief=True, clock=clock, app=lambda w: w.runner.task("export")(export)
    ) as runtime:
        await runtime.run_once(["structural_maintenance"], embeddings=True)
        await runtime.review.accept(1)
        await runtime.set_grant("content_proposals", "revoked")
        await fill(runtime.runner)
    shutil.copytree(root, target / "notes")
    for name in ("runs.db", "workspace.db", "checkpoints.db"):
        with closing(sqlite3.connect(runtime.state / name)) as db:
            db.execute("PRAGMA page_size = 512")
            db.execute("VACUUM INTO ?", (str(target / name),))
    with redis_server(target) as server:
        (runner := TaskRunner(server.url, clock=clock)).task("export")(export)
        async with runner:
            await fill(runner)
        await asyncio.to_thread(
            subprocess.run, ["redis-cli", "-p", str(server.port), "save"], check=True
        )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        asyncio.run(main(Path(sys.argv[1]).resolve(), Path(folder)))
