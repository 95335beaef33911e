"""A file that is full, damaged, from another program, from a newer release, or already open."""

import asyncio
import sqlite3
from contextlib import closing

import pytest

from library.harness import echo, history, nothing, states
from quietwork import AlreadyOpen, Every, InvalidInput, Retention, StorageError, TaskRunner
from quietwork.runs.admission import Capacity

LARGE = "x" * 500_000


@pytest.fixture
async def path(tmp_path):
    """A closed store that holds one run."""
    path = tmp_path / "state" / "runs.db"
    async with TaskRunner(path) as runner:
        await runner.task("echo")(echo).submit(id="kept", delay="1d")
    return path


def execute(path, statement):
    with closing(sqlite3.connect(path, isolation_level=None)) as db:
        db.execute(statement)


def keep_first(count):
    def damage(path):
        data = path.read_bytes()
        path.write_bytes(data[:count] + b"\xff" * (len(data) - count))

    return damage


async def pragma(runner, text):
    database = runner._parts.store._database
    return await database.read(lambda db: db.execute(f"PRAGMA {text}").fetchone()[0])


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda path: path.write_text("Dear diary\n" * 100), "is damaged. It was left as it is"),
        (keep_first(100), "is damaged"),
        (keep_first(4096), "is damaged"),
        (lambda path: path.write_bytes(path.read_bytes()[:20_000]), "is damaged"),
        (lambda path: execute(path, "PRAGMA user_version = 99"), "has format 99.*upgrade"),
        (lambda path: execute(path, "PRAGMA application_id = 1"), "is not a Quietwork runs"),
    ],
    ids=["text", "no schema", "no tables", "cut short", "newer", "foreign"],
)
async def test_a_file_that_cannot_be_used_is_refused_and_left_byte_for_byte(path, damage, message):
    sound = path.read_bytes()
    damage(path)
    before, runner = path.read_bytes(), TaskRunner(path)
    with pytest.raises(StorageError, match=f"runs.db {message}"):
        await runner.__aenter__()
    assert path.read_bytes() == before
    path.write_bytes(sound)
    async with runner:
        assert (await runner.runs.get("kept")).state == "queued"


async def test_a_path_that_cannot_be_a_file_gives_a_clear_error(path):
    for impossible in (path.parent, path / "runs.db"):
        with pytest.raises(StorageError, match="cannot be opened"):
            await TaskRunner(impossible).__aenter__()


@pytest.mark.parametrize("store", ["", 5, "postgres://localhost"])
def test_a_store_that_is_no_path_is_refused(store):
    with pytest.raises(InvalidInput, match=r"^store: "):
        TaskRunner(store)


async def test_a_file_has_one_owner_at_a_time(path):
    async with TaskRunner(path) as owner:
        for _ in range(2):
            with pytest.raises(AlreadyOpen, match=r"runs\.db is already open elsewhere"):
                await TaskRunner(path).__aenter__()
        assert await owner._parts.store.verify() == []


async def test_a_full_disk_refuses_a_submit_and_stores_nothing(tmp_path, clock):
    async with TaskRunner(tmp_path / "runs.db", clock=clock) as runner:
        task = runner.task("echo")(echo)
        await pragma(runner, "max_page_count = 1")
        with pytest.raises(StorageError, match="the disk is full"):
            await task.submit({"value": LARGE})
        assert (await history(runner), runner.health().task("echo").queue_depth) == ([], 0)


async def test_work_waits_out_a_full_disk_and_health_says_so(tmp_path, clock):
    async with TaskRunner(tmp_path / "runs.db", clock=clock) as runner:
        calls = []
        run = await runner.task("task")(lambda run: calls.append(1) or LARGE).submit(delay="1s")
        runner.task("timer", schedule=Every("1d", initial_delay="1s"))(nothing)
        await runner.schedules.create("timer", Every("1d", initial_delay="1s"), id="s")
        await pragma(runner, "max_page_count = 1")
        await clock.advance("2m")
        (warning,) = runner.health().warnings
        assert (warning.code, await states(runner, run)) == ("storage", ["running"])
        assert "the disk is full" in warning.message
        await pragma(runner, "max_page_count = 1000000")
        await clock.advance("1m")
        assert ((await runner.runs.get(run.id)).result, calls) == (LARGE, [1])
        assert [run.state for run in await history(runner, task="timer")] == ["completed"] * 2
        assert runner.health().healthy


async def test_deleting_runs_gives_their_space_back(tmp_path, clock):
    retention = Retention(delete_after="1d")
    async with TaskRunner(tmp_path / "runs.db", clock=clock, retention=retention) as runner:
        empty = await pragma(runner, "page_count")
        await runner.task("echo")(echo).submit({"value": LARGE})
        await clock.advance("2d")
        assert await pragma(runner, "page_count") == empty


async def test_a_claim_that_is_repeated_after_its_transaction_failed_counts_one_attempt(clock):
    def spoil(tx):
        tx.db.execute("INSERT INTO switches VALUES ('spoilt', 1)")
        raise ValueError

    room = Capacity(free=1, lanes={"task": "task"}, free_in_lane={}, empty=True, recovering=False)
    async with TaskRunner(clock=clock) as runner:
        await runner.pause()
        run, store = await runner.task("task")(nothing).submit(), runner._parts.store
        await asyncio.gather(store.claim(room), store.transact(spoil), return_exceptions=True)
        run = await runner.runs.get(run.id)
    assert (run.state, run.attempts) == ("running", 1)
