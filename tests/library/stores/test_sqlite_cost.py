"""The cost of queries, counted in SQLite's virtual machine steps so that load cannot affect it."""

import asyncio
import sqlite3
from contextlib import closing
from itertools import groupby, pairwise

import pytest

from library.harness import START, nothing
from quietwork import Every, LimitReached, TaskRunner
from quietwork.durations import to_ms
from quietwork.runs import transitions
from quietwork.runs.admission import Capacity
from quietwork.runs.model import RunFilter
from quietwork.stores.database.file import connect
from quietwork.stores.sqlite import claiming, listing
from quietwork.stores.sqlite.row_cache import RowCache
from quietwork.stores.sqlite.schema import RUNS_SCHEMA
from quietwork.stores.sqlite.transaction import Transaction
from quietwork.subscriptions import ITEMS_PER_LOOP_TURN

# Blocks of ten: in each, some are ready, delayed, finished and archived. Only the oldest few have
# failed or are `rare`, so that a scan from the newest end would have to read everything.
_FILL = """
WITH RECURSIVE n (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < :count)
INSERT INTO runs (id, task, title, reason, priority, missed, created, arguments, state, due,
    archived, run_group, parent, schedule, labels)
SELECT i, name, '', 'submitted', 5 + (i <= 5), 0, 0, '{}',
    CASE WHEN i <= 3 THEN 'failed' WHEN i % 10 < 6 THEN 'queued' ELSE 'completed' END,
    iif(i % 10 = 0, 2e12 + i, NULL), i % 10 = 9, name, name, name, json_object('key', name)
FROM (SELECT i, iif(i IN (1, 5, 6), 'rare', 'common') AS name FROM n)
"""

FILTERS = [
    {},
    *(
        {field: name}
        for field in ("task", "group", "parent", "schedule")
        for name in ("rare", "common")
    ),
    {"labels": {"key": "rare"}},
    {"labels": {"key": "common"}},
    {"labels": {"key": "absent"}},
]
NARROWED = [
    {},
    {"states": ["failed"]},
    {"states": ["running"]},
    {"include_archived": True},
    {"before": 500},
]


ROW_CACHES = {}


def filled(path, count):
    db = connect(path, RUNS_SCHEMA)
    db.execute(_FILL, {"count": count})
    db.execute(
        """INSERT INTO labels (run, name, value, state, archived)
        SELECT number, 'key', task, state, archived FROM runs"""
    )
    ROW_CACHES.setdefault(db, RowCache()).load(db)
    return db


def steps(db, work):
    counted = []
    db.set_progress_handler(lambda: counted.append(1), 1)
    db.execute("BEGIN")
    try:
        work(db)
    finally:
        db.set_progress_handler(None, 1)
        db.execute("ROLLBACK")
    return len(counted)


def transaction(db):
    return Transaction(db, to_ms(START), keep=2000, cache=ROW_CACHES[db], hooked=())


def claim(db, tasks, only=None):
    lanes = {task: task for task in tasks}
    room = Capacity(free=3, lanes=lanes, free_in_lane={}, empty=True, recovering=False, only=only)
    tx = transaction(db)
    assert claiming.claim(tx, room)[0]
    tx.finish()


def test_claiming_and_listing_cost_the_same_with_100_000_runs_as_with_1000():
    operations = {
        "claim": lambda db: claim(db, ["common", "rare"]),
        "claim behind another task's queue": lambda db: claim(db, ["rare"]),
        "claim by id": lambda db: claim(db, ["rare"], only=["5"]),
        "cancel": lambda db: transitions.cancel(transaction(db), {"id": "5"}),
        "cancel a group": lambda db: transitions.cancel(transaction(db), {"run_group": "rare"}),
        "wake": lambda db: transitions.wake(transaction(db), "5"),
        "revive": lambda db: transitions.retry_run(transaction(db), "1", 5),
        "last started": lambda db: listing.last_started(db, "common"),
    }
    for wanted in (RunFilter(**one, **more, limit=20) for one in FILTERS for more in NARROWED):
        operations[repr(wanted)] = lambda db, wanted=wanted: listing.find(db, wanted)
    with closing(filled(None, 1000)) as small, closing(filled(None, 100_000)) as large:
        for name, work in operations.items():
            assert steps(large, work) == pytest.approx(steps(small, work), rel=0.05), name


def test_a_page_of_a_log_costs_the_same_among_100_000_entries_as_among_1000():
    fill = """WITH RECURSIVE n (i) AS (SELECT 0 UNION ALL SELECT i + 1 FROM n WHERE i + 1 < ?)
        INSERT INTO log_entries SELECT 1 + i % 10, i / 10, 0, 'text' FROM n"""

    def cost(count):
        def read(db):
            assert len(listing.read_log(db, "5", count // 20, 20)) == 20

        with closing(filled(None, 10)) as db:
            db.execute(fill, (count,))
            return steps(db, read)

    assert cost(100_000) == cost(1000)


async def test_an_idle_runner_makes_no_database_calls(clock):
    async with TaskRunner(clock=clock) as runner:
        runner.on_events("events", debounce="1s")(print)
        task = runner.task("task", schedule=Every("3d"))(nothing)
        await task.submit(delay="3d")
        await clock.advance(0)
        statements = []
        database = runner._parts.store._database
        await database.read(lambda db: db.set_trace_callback(statements.append))
        await clock.advance("2d")
        runner.health()
        assert statements == []


async def seeded(path, count, insert):
    async with TaskRunner(path):
        pass
    numbers = f"WITH RECURSIVE n (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < {count})"
    with closing(sqlite3.connect(path, isolation_level=None)) as db:
        db.execute(f"{numbers} {insert} FROM n")
    return path


async def test_a_task_holds_100_000_queued_runs_and_delays_no_other_task(tmp_path, clock):
    insert = """INSERT INTO runs (id, task, title, state, reason, priority, missed, created,
        arguments) SELECT i, 'task', '', 'queued', 'submitted', 5, 0, 0, '{}'"""
    async with TaskRunner(await seeded(tmp_path / "db", 100_000, insert), clock=clock) as runner:
        task = runner.task("task", schedule=Every("1h"), needs=["online"])(nothing)
        assert await (await runner.task("other")(nothing).enqueue()).result() is None
        with pytest.raises(LimitReached, match="the limit of 100,000 queued runs"):
            await task.submit()
        await clock.advance(0)
        assert (await runner.why("task")).slots[0].outcome == "queue_full"
        await runner.runs.cancel("1")
        await runner.runs.cancel("2")
        await task.submit(delay="1h")
        tries = await asyncio.gather(*map(runner.runs.retry, "12"), return_exceptions=True)
        assert [isinstance(answer, LimitReached) for answer in tries] == [False, True]


async def test_a_store_holds_10_000_schedules(tmp_path, clock):
    insert = """INSERT INTO schedules
        SELECT i, 'absent', '', '{"once_ms": 0}', 1, NULL, 0, 0, 0, 0, NULL, 1, '{}', 1"""
    async with TaskRunner(await seeded(tmp_path / "db", 9999, insert), clock=clock) as runner:
        runner.task("task")(nothing)
        await runner.schedules.create("task", Every("1h"))
        with pytest.raises(LimitReached, match="the limit of 10,000 schedules"):
            await runner.schedules.create("task", Every("1h"))


async def test_a_run_that_is_submitted_and_waited_for_is_written_twice_and_never_read(clock):
    async with TaskRunner(clock=clock) as runner:
        is_awaited = asyncio.Event()  # A run that has already finished has to be read.

        @runner.task("task")
        async def task():
            await is_awaited.wait()

        changes = runner.runs.watch()
        await clock.advance(0)
        statements = []
        database = runner._parts.store._database
        await database.read(lambda db: db.set_trace_callback(statements.append))
        handle = await task.using(labels={"by": "me"}).enqueue()
        is_awaited.set()
        await handle.result()
        # A trigger is traced as the statement that sets it off.
        verbs = [statement.split()[0] for statement, _ in groupby(statements)]
        is_its_id_free, with_its_label = ["SELECT"], ["INSERT", "INSERT"]
        assert verbs == [
            *("BEGIN", *is_its_id_free, *with_its_label, "COMMIT"),
            *("BEGIN", "UPDATE", "COMMIT"),
        ]
        states = [(await anext(changes)).state for _ in range(3)]
        assert states == ["queued", "running", "completed"]
        assert len(await runner.runs.list(labels={"by": "me"}, state="completed")) == 1


async def test_announcing_many_changes_keeps_their_order_and_does_not_block_the_event_loop(
    tmp_path, clock
):
    insert = """INSERT INTO runs (id, task, title, state, reason, priority, missed, created,
        arguments) SELECT i, 'absent', '', 'queued', 'submitted', 5, 0, 0, '{}'"""
    async with TaskRunner(await seeded(tmp_path / "db", 2000, insert), clock=clock) as runner:
        announced = []
        runner._parts.observer = lambda run, _: announced.append((run.id, run.state))
        calls = asyncio.gather(runner.runs.cancel_all(), runner.runs.retry("2000"))
        counts = [0]
        while not calls.done():
            await asyncio.sleep(0)
            counts.append(len(announced))
        assert (
            max(later - earlier for earlier, later in pairwise(counts)) <= ITEMS_PER_LOOP_TURN + 1
        )
        assert calls.result()[0] == 2000
        assert announced[1999:2001] == [("2000", "cancelled"), ("2000", "queued")]


async def test_a_damaged_run_in_the_queue_does_not_refuse_a_submission(tmp_path, clock):
    insert = """INSERT INTO runs (id, task, title, state, reason, priority, missed, created,
        arguments) SELECT i, 'task', '', 'queued', 'submitted', 5, 0, 0, '{'"""
    async with TaskRunner(await seeded(tmp_path / "db", 1, insert), clock=clock) as runner:
        await clock.advance(0)
        run = await runner.task("task")(nothing).submit()
        await clock.advance(0)
        assert (await runner.runs.get(run.id)).state == "queued"
        assert "damage" in [warning.code for warning in runner.health().warnings]
