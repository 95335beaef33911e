"""Makes the sample of a run that a quit has left halfway: make_halfway.py FOLDER."""

import asyncio
import sqlite3
import subprocess
import sys
import tempfile
from contextlib import closing
from pathlib import Path

from quietwork import TaskRunner
from quietwork.testing import ManualClock
from support.redis_servers import redis_server


def importer(runner, calls, *, stops_at=None):
    """Each result names the release that made it: `stops_at` is set for the earlier one."""
    release = "old" if stops_at else "new"

    async def work(run, what, file):
        await run.sleep("1d" if (what, file) == stops_at else {"a": 3, "b": 2, "c": 1}[file])
        calls.append(f"{what} {file}")
        return f"{release} {what} {file}"

    @runner.task("thumbnail")
    async def thumbnail(run, file: str):
        return await work(run, "thumbnail", file)

    @runner.task("import")
    async def import_(run):
        async def one(file):
            results = [await run.step(what, work, run, what, file) for what in ("read", "upload")]
            return [*results, await (await run.spawn(thumbnail, file)).result()]

        async def album():
            return [await run.step("tag", work, run, "tag", file) for file in "abc"]

        first = await run.spawn(thumbnail, "a")
        files = await asyncio.gather(*map(one, "abc"))
        await run.defer("1h")
        return [await first.result(), files, await run.step("album", album)]

    return import_


async def leave_halfway(store):
    runner = TaskRunner(store, clock=(clock := ManualClock()))
    task = importer(runner, [], stops_at=("tag", "c"))
    async with runner:
        await task.using(id="halfway").enqueue()
        await clock.advance("62m")


def main(target):
    with tempfile.TemporaryDirectory() as folder, redis_server(target) as server:
        for store in (f"{folder}/runs.db", server.url):
            asyncio.run(leave_halfway(store))
        with closing(sqlite3.connect(f"{folder}/runs.db")) as db:
            db.execute("PRAGMA page_size = 512")
            db.execute("VACUUM INTO ?", (str(target / "runs.db"),))
        subprocess.run(["redis-cli", "-p", str(server.port), "save"], check=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve())
