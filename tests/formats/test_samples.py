"""What each released format stored must open whole."""

import shutil
from pathlib import Path

import pytest

from quietwork import Cron, TaskRunner
from quietwork.testing import ManualClock
from quietwork_proto.places import state_dir
from support.redis_servers import redis_server
from support.runtimes import found, logged, offered, open_workspace, trigger

SAMPLES = sorted(Path(__file__).parent.glob("format-*"))
every_sample = pytest.mark.parametrize("sample", SAMPLES, ids=lambda path: path.name)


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
