"""What each released format stored must open whole."""

import asyncio
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing
from functools import partial
from pathlib import Path

import pytest

from formats import make_sample
from formats.make_halfway import importer
from quietwork import Cron, InvalidInput, TaskRunner
from quietwork.testing import ManualClock
from quietwork_proto.paths import state_dir
from support.redis_servers import redis_server
from support.runtimes import found, logged, offered, open_workspace, trigger

SAMPLES = sorted(Path(__file__).parent.glob("format-*"))
every_sample = pytest.mark.parametrize("sample", SAMPLES, ids=lambda path: path.name)

HERE = Path(__file__).parent
# Dies at the nth statement that it executes.
UPGRADE = """
import os, sqlite3, sys
from quietwork import TaskRunner
left, connect = int(sys.argv[2]), sqlite3.connect
def count(statement):
    global left
    left -= statement.strip().startswith(("ALTER", "DROP", "CREATE", "COMMIT"))
    if not left:
        os._exit(9)
def watched(*arguments, **options):
    (db := connect(*arguments, **options)).execute("PRAGMA cache_spill = 1")
    db.set_trace_callback(count)
    return db
sqlite3.connect = watched
with TaskRunner(sys.argv[1]).in_thread():
    pass
"""


async def check_runs(runner, clock):
    @runner.task("export")
    async def export(run, page: str):
        return page

    done = await runner.runs.get("done")
    assert (done.result, done.labels) == ({"words": 2}, {"by": "me"})
    assert [entry.text for entry in await runner.runs.log("done")] == ["Exporting Keep.md"]
    assert await runner.runs.section("done", "summary") == "All of it"
    assert (await runner.schedules.get("weekly")).cadence == Cron("0 9 * * MON", "Europe/Berlin")
    await clock.suspend("1h")
    assert (await runner.runs.wait("later")).result == "a.md"


@every_sample
async def test_runs_and_schedules_open_from_sqlite_and_from_redis(sample, tmp_path):
    folder = shutil.copytree(sample, tmp_path / "sample")
    with redis_server(folder) as server:
        for store in (folder / "runs.db", server.url):
            async with TaskRunner(store, clock=(clock := ManualClock())) as runner:
                await check_runs(runner, clock)


@every_sample
async def test_a_workspace_opens_with_its_findings_candidates_undo_and_grants(sample, root):
    shutil.copytree(sample / "notes", root, dirs_exist_ok=True)
    shutil.copytree(sample, state_dir(root))
    async with open_workspace(root, brief=True, clock=ManualClock()) as runtime:
        assert [finding.target for finding in await found(runtime, kind="broken_link")] == ["Kepe"]
        assert [candidate.pages for candidate in await offered(runtime)] == [["a.md"]]
        assert len(await logged(runtime, kind="accepted")) == 1
        assert runtime.agent.grant_of("content_proposals") == "revoked"
        assert [hit.page for hit in (await runtime.search("tall", 5))[0]] == ["Keep-tower.md"]
        await runtime.review.undo(1)
        assert (root / "b.md").read_text() == "See [[Keep Tower]].\n"
        assert (await trigger(runtime)).result["outcome"] == "completed"


async def check_unfinished(store):
    async with TaskRunner(store, clock=ManualClock()) as runner:

        @runner.task("export")
        async def export(run, page: str):
            return await run.step("page", str, page)

        running, queued = [await runner.runs.wait(name) for name in ("running", "queued")]
        assert (running.result, running.crashes, queued.result) == ("running", 1, "queued")
        waiting = await export.submit({"page": "again"}, dedupe_key="waiting")
        assert (waiting.id, waiting.state, waiting.cause) == ("waiting", "waiting", "question")
        assert [entry.text for entry in await runner.runs.log("waiting")] == ["Exporting waiting"]
        assert (await runner.runs.cancel("waiting")).state == "cancelled"


async def test_format_1_opens_with_runs_queued_running_and_waiting(tmp_path):
    folder = shutil.copytree(HERE / "unfinished-1", tmp_path / "sample")
    await check_unfinished(folder / "runs.db")
    with redis_server(folder) as server:
        await check_unfinished(f"{server.url}?heartbeat=100ms&dead_after=5s")


@pytest.mark.parametrize("statement", [2, 8, 15, 16])
def test_a_kill_during_the_upgrade_loses_nothing(tmp_path, statement):
    store = shutil.copy(HERE / "unfinished-1/runs.db", tmp_path)
    assert subprocess.run([sys.executable, "-c", UPGRADE, store, str(statement)]).returncode == 9
    asyncio.run(check_unfinished(store))


def test_a_damaged_file_of_format_1_is_repaired_and_upgraded(tmp_path):
    store = shutil.copy(HERE / "unfinished-1/runs.db", tmp_path)
    Path(f"{store}.suspect").touch()
    assert TaskRunner(store).repair().lost == ()
    asyncio.run(check_unfinished(store))
    with closing(sqlite3.connect(f"{store}.copy")) as copy:
        assert copy.execute("PRAGMA user_version").fetchone() == (4,)


async def test_steps_children_followers_and_starts_open_from_format_2(tmp_path):
    folder = shutil.copytree(HERE / "format-2", tmp_path / "sample")
    with redis_server(folder) as server:
        for store in (folder / "runs.db", server.url):
            runner = TaskRunner(store, clock=(clock := ManualClock()))
            part = runner.task("part", rate_limit="1/1d")(lambda run, page: page)

            @runner.task("archive")
            async def archive(run, part=part):
                pages = await run.step("list", list, ["new"])
                handle = await run.spawn(part, page=pages[0])
                await run.defer("1h")
                return pages, await handle.result()

            async with runner:
                await clock.advance("3h")
                assert (await runner.runs.get("deferred")).result == [["Keep.md"], {"words": 2}]
                assert (await runner.runs.get("follower")).awaiting
                await clock.advance("1d")
                assert (await runner.runs.get("follower")).result == [["new"], "new"]


@pytest.mark.parametrize("sample", ["halfway-2", "halfway-3"])
async def test_a_run_that_was_left_halfway_finishes_and_repeats_no_step(tmp_path, sample):
    folder = shutil.copytree(HERE / sample, tmp_path / "sample")
    with redis_server(folder) as server:
        for store in (folder / "runs.db", server.url):
            runner = TaskRunner(store, clock=(clock := ManualClock("2026-01-01T02:00Z")))
            importer(runner, calls := [])
            async with runner:
                await clock.advance("1m")
                assert (await runner.runs.get("halfway")).result == [
                    "old thumbnail a",
                    [
                        [f"old {what} {f}" for what in ("read", "upload", "thumbnail")]
                        for f in "abc"
                    ],
                    ["old tag a", "old tag b", "new tag c"],
                ]
            assert calls == ["tag c"]


async def test_failures_zones_and_long_arguments_open_from_format_3(tmp_path):
    folder = shutil.copytree(HERE / "format-3", tmp_path / "sample")
    with redis_server(folder) as server:
        for store in (folder / "runs.db", server.url):
            runner = TaskRunner(store, clock=(clock := ManualClock()))
            part = runner.task("part")(lambda run, page: "new")
            runner.task("archive")(partial(make_sample.archive, child=part))
            runner.task("remind")(make_sample.remind)
            async with runner:
                await clock.advance("1h")
                assert (await runner.runs.get("deferred")).result == {"words": 2}
                assert await runner.runs.log("deferred") == []
                assert (await runner.runs.get("zoned")).result == ["Europe/Berlin", 3000]


async def test_messages_pauses_and_versions_open_from_format_4(tmp_path):
    folder = shutil.copytree(HERE / "format-4", tmp_path / "sample")
    with redis_server(folder) as server:
        for store in (folder / "runs.db", server.url):
            runner = TaskRunner(store, clock=ManualClock())
            runner.task("ask", version=2)(make_sample.ask)
            async with runner:
                run = await runner.runs.get("asking")
                assert (run.paused, run.version, run.unread_messages) == (True, 2, 1)
                assert runner.health().task("ask").paused
                with pytest.raises(InvalidInput, match="boolean"):
                    await runner.runs.send("asking", "second", "yes")
                await runner.runs.send("asking", "second", True)
                await runner.runs.resume("asking")
                await runner.resume(task="ask")
                assert (await runner.runs.wait("asking")).result == ["a.md", 1, True]
