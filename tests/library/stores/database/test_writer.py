import asyncio
import sqlite3
import threading

import pytest

from quietwork import AlreadyOpen, NotRunning, StorageError
from quietwork.stores.database import Database, Schema
from quietwork.stores.database.file import sql_script
from quietwork.stores.database.file_lock import ExclusiveLock

SCHEMA = Schema("test", application_id=7, migrations=[sql_script("CREATE TABLE t (n UNIQUE);\n")])


@pytest.fixture
async def database(tmp_path, clock):
    database = Database(tmp_path / "test.db", SCHEMA, clock)
    await database.open()
    yield database
    await database.close()


@pytest.fixture
async def statements(database):
    seen = []
    await database.read(lambda db: db.set_trace_callback(seen.append))
    return seen


def insert(*values):
    return lambda db: [db.execute("INSERT INTO t VALUES (?)", (n,)).rowcount for n in values]


def stored(db):
    return [n for (n,) in db.execute("SELECT n FROM t ORDER BY n")]


async def test_writes_that_wait_together_share_one_commit(database, statements):
    await asyncio.gather(*(database.write(insert(n)) for n in range(100)))
    assert statements.count("COMMIT") == 1
    assert await database.read(stored) == list(range(100))


async def test_writes_that_arrive_during_a_commit_share_the_next(database, statements, release):
    busy = threading.Event()
    writes = [database.write(lambda _: (busy.set(), release.wait()))]
    await asyncio.to_thread(busy.wait)
    for n in range(10):
        writes.append(database.write(insert(n)))
        await asyncio.sleep(0)
    release.set()
    await asyncio.gather(*writes)
    assert statements.count("COMMIT") == 2


async def test_consecutive_writes_of_one_kind_are_batched_and_keep_their_order(database):
    jobs = []

    def together(item):
        return database.write_together(work, item, jobs.append, lambda _: None, needs_sync=True)

    def work(items, db):
        return insert(*items)(db) and items

    a, b = together(1), together(2)
    between = database.write(stored)
    c = together(3)
    a[0].cancel()
    assert [(await written)[index] for written, index in (b, c)] == [2, 3]
    assert (jobs, await between) == ([[1, 2], [3]], [1, 2])
    failed = await asyncio.gather(together(4)[0], together(1)[0], return_exceptions=True)
    assert [type(error) for error in failed] == [sqlite3.IntegrityError] * 2


async def test_a_job_that_fails_is_rolled_back_without_affecting_others(database, statements):
    writes = [database.write(insert(*values)) for values in ([1], [2, 1], [3])]
    _, error, _ = await asyncio.gather(*writes, return_exceptions=True)
    assert isinstance(error, sqlite3.IntegrityError)
    assert await database.read(stored) == [1, 3]
    assert statements.count("COMMIT") == 1


async def test_a_change_is_announced_after_its_commit_even_if_its_caller_was_cancelled(
    database, statements
):
    announced = []
    database.write(insert(1), lambda _: announced.append("COMMIT" in statements)).cancel()
    assert await database.read(stored) == [1]
    assert announced == [True]


async def test_nothing_is_acknowledged_from_a_transaction_that_was_lost(database):
    await database.read(lambda db: db.execute("PRAGMA max_page_count = 1").fetchall())
    announced = []
    writes = [database.write(insert(value), announced.append) for value in (1, "x" * 100_000)]
    small, large = await asyncio.gather(*writes, return_exceptions=True)
    assert isinstance(large, StorageError)
    kept = [] if isinstance(small, StorageError) else [1]
    assert (await database.read(stored), len(announced)) == (kept, len(kept))


async def test_close_finishes_the_queued_jobs_and_refuses_more(database):
    write = database.write(insert(1))
    await database.close()
    assert write.result() == [1]
    with pytest.raises(NotRunning, match="the test database is closed"):
        database.read(stored)


async def test_an_open_that_fails_in_any_way_can_be_closed_and_tried_again(tmp_path, clock):
    migrations = [None]
    database = Database(tmp_path / "test.db", Schema("test", 7, migrations), clock)
    with pytest.raises(TypeError):
        await database.open()
    async with asyncio.timeout(10):
        await database.close()
    migrations[:] = SCHEMA.migrations
    await database.open()
    assert await database.read(stored) == []
    await database.close()


async def test_ownership_lasts_until_the_last_write_is_done(tmp_path, clock, release):
    def owned():
        ownership = ExclusiveLock(tmp_path / "lock", what="it")
        return Database(tmp_path / "test.db", SCHEMA, clock, ownership=ownership)

    first, second = owned(), owned()
    await first.open()
    slow = first.write(lambda _: release.wait())
    with pytest.raises(TimeoutError):
        async with asyncio.timeout(0):
            await first.close()
    with pytest.raises(AlreadyOpen, match="it is already open elsewhere"):
        await second.open()
    release.set()
    await slow
    await clock.advance(0)
    await second.open()
    await second.close()
