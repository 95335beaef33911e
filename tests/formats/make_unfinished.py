"""Makes the sample of a store whose app was killed: make_unfinished.py FOLDER."""

import asyncio
import os
import sqlite3
import subprocess
import sys
import tempfile
from contextlib import closing
from pathlib import Path

from quietwork import TaskRunner
from quietwork.runs.replay.messages import EndAttempt
from quietwork.testing import ManualClock
from support.redis_servers import redis_server


async def export(run, page: str):
    run.log(f"Exporting {page}")
    if page == "waiting":
        raise EndAttempt("question", waits=True)
    await run.sleep("1h")


async def die_in(store):
    (runner := TaskRunner(store, clock=(clock := ManualClock()), concurrency=1)).task("export")(
        export
    )
    async with runner:
        for state in ("waiting", "running", "queued"):
            await runner.runs.submit("export", {"page": state}, id=state, dedupe_key=state)
            await clock.advance(0)
        os._exit(0)


def main(target):
    with tempfile.TemporaryDirectory() as folder, redis_server(target) as server:
        for store in (f"{folder}/runs.db", f"{server.url}?heartbeat=100ms&dead_after=1s"):
            subprocess.run([sys.executable, __file__, "--die-in", store], check=True)
        with closing(sqlite3.connect(f"{folder}/runs.db")) as db:
            db.execute("PRAGMA page_size = 512")
            db.execute("VACUUM INTO ?", (str(target / "runs.db"),))
        subprocess.run(["redis-cli", "-p", str(server.port), "save"], check=True)


if __name__ == "__main__":
    asyncio.run(die_in(sys.argv[2])) if sys.argv[2:] else main(Path(sys.argv[1]).resolve())
