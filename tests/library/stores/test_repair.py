"""The daily backup of a runner's file, and repair from that backup."""

import asyncio
import subprocess
import sys

import pytest

from library.harness import HOUR, START, history, nothing
from quietwork import AlreadyOpen, Every, StorageError, TaskRunner
from support.damage import DAMAGE, zero_table
from support.skips import windows_lacks


@pytest.fixture
async def path(tmp_path, clock):
    """A store with a schedule, a finished run and a queued run."""
    async with TaskRunner(path := tmp_path / "runs.db", clock=clock) as runner:
        task = runner.task("export")(nothing)
        await runner.schedules.create("export", Every("1w", initial_delay="1w"), id="weekly")
        await runner.runs.wait((await task.submit(id="done")).id)
        await task.submit(id="later", delay="1w", labels={"by": "me"})
        await runner.runs.correct("later", "In colour")
    return path


async def repaired(path, clock):
    """Repair the store. Return the report, and the ids of the runs that survived."""
    runner = TaskRunner(path, clock=clock)
    report = await asyncio.to_thread(runner.repair)
    async with runner:
        assert (await runner.schedules.get("weekly")).task == "export"
        assert [run.id for run in await runner.runs.list(labels={"by": "me"})] == ["later"]
        with pytest.raises(AlreadyOpen):
            await asyncio.to_thread(runner.repair)
        ids = [run.id for run in await history(runner)]
    assert await asyncio.to_thread(runner.repair) is None
    return report, ids


@pytest.mark.parametrize("damage", DAMAGE)
async def test_schedules_and_unfinished_runs_survive_any_damage(path, clock, damage):
    damaged = await asyncio.to_thread(DAMAGE[damage], path, "runs")
    with pytest.raises(StorageError, match=r"`quietwork repair`.*`runner\.repair\(\)`"):
        async with TaskRunner(path, clock=clock) as runner:
            await runner.runs.get("done")
    report, ids = await repaired(path, clock)
    assert (ids, report.copied_at) == (["later"], START)
    assert "Lost: the records of finished runs; changes since" in str(report)
    if damage != "zeroed":  # The open may have written to it before it met the damage.
        assert await asyncio.to_thread(report.moved_to.read_bytes) == damaged


async def test_what_can_still_be_read_is_not_lost(path, clock):
    await asyncio.to_thread(zero_table, path, "by_group")
    async with TaskRunner(path, clock=clock) as runner:
        with pytest.raises(StorageError):
            await runner.runs.list(group="a")
        assert "quietwork repair" in runner.health().warnings[0].message
    report, ids = await repaired(path, clock)
    assert (ids, report.lost) == (["done", "later"], ())


@pytest.mark.parametrize(
    "spoil",
    [
        lambda data: data[:-1],
        lambda data: data.replace(b'{"by": "me"}', bytes(12)),
        lambda data: data.replace(b'"every_ms"', b"\xff" * 10),
        lambda data: data.replace(b"CREATE TABLE runs", b"CREATE T\xffBLE runs"),
        lambda data: data[:44] + b"\xff" * 4 + data[48:],
        lambda data: data[:60] + b"\xff" * 4 + data[64:],
    ],
)
async def test_damage_that_sqlite_does_not_see_is_repaired_too(path, clock, spoil):
    await asyncio.to_thread(lambda: path.write_bytes(spoil(path.read_bytes())))
    with pytest.raises(StorageError, match="is damaged"):
        async with TaskRunner(path, clock=clock) as runner:
            await runner.runs.get("later")
    assert "later" in (await repaired(path, clock))[1]


@windows_lacks("limit on the size of files, which stands in for a full disk")
async def test_the_backup_is_made_daily_and_a_full_disk_keeps_the_previous_one(path, clock):
    import resource

    copy = path.with_name("runs.db.copy")
    first = await asyncio.to_thread(copy.read_bytes)
    async with TaskRunner(path, clock=clock) as runner:
        await runner.task("export")(nothing).submit(id="tomorrow", delay="1w")
        await clock.advance(23 * HOUR)
        limits = resource.getrlimit(resource.RLIMIT_FSIZE)
        resource.setrlimit(resource.RLIMIT_FSIZE, (8192, limits[1]))
        try:
            await clock.advance(HOUR)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        assert [warning.code for warning in runner.health().warnings] == ["copy_runs"]
        assert await asyncio.to_thread(copy.read_bytes) == first
        await clock.advance(HOUR)
        assert runner.health().healthy
        assert b"tomorrow" in await asyncio.to_thread(copy.read_bytes)


KILLED = """
import os, sys
from quietwork import TaskRunner

runner, left = TaskRunner(sys.argv[1]), int(sys.argv[2])

def count(event, arguments):
    global left
    if event in ("os.rename", "os.remove", "sqlite3.connect") and not (left := left - 1):
        os._exit(9)

sys.addaudithook(count)
runner.repair()
"""


async def test_a_kill_at_any_step_of_a_repair_loses_nothing_more(path, clock):
    def restore():
        for file in path.parent.iterdir():
            file.unlink()
        for file, content in files.items():
            file.write_bytes(content)

    damaged = await asyncio.to_thread(DAMAGE["garbage"], path, "runs")
    files = await asyncio.to_thread(lambda: {f: f.read_bytes() for f in path.parent.iterdir()})
    for step in range(1, 100):
        await asyncio.to_thread(restore)
        command = [sys.executable, "-c", KILLED, path, str(step)]
        status = (await asyncio.to_thread(subprocess.run, command)).returncode
        assert (await repaired(path, clock))[1] == ["later"]
        kept = await asyncio.to_thread(
            lambda: [f.read_bytes() for f in path.parent.glob("*.damaged-*")]
        )
        assert damaged in kept
        if status == 0:
            break
    assert step > 8
