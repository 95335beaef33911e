"""The implementation of `Store` on SQLite."""

import asyncio
import sqlite3
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Any, Literal, TypeAlias, TypeVar

from quietwork.calling.calls import run_in_thread
from quietwork.clock import Clock
from quietwork.durations import from_ms, to_ms
from quietwork.errors import InvalidInput, LimitReached, QuietworkError, StorageError
from quietwork.runs import transitions
from quietwork.runs.admission import Capacity
from quietwork.runs.claims import (
    Claim,
    Claimed,
    Ending,
    StepList,
    StepWrite,
    StoredStep,
    Written,
    requeued,
)
from quietwork.runs.model import LogEntry, NewRun, Run, RunFilter
from quietwork.runs.retention import Retention
from quietwork.runs.rows import run_of
from quietwork.schedules.rows import SCHEDULE, schedule_from
from quietwork.stores.base import Listener, Store, Worker
from quietwork.stores.database import Database
from quietwork.stores.database.exit_marker import ExitMarker
from quietwork.stores.database.owner_lock import OwnerLock
from quietwork.stores.database.repair import Repair, repair_file
from quietwork.stores.sqlite import claiming, listing, pruning
from quietwork.stores.sqlite.announcer import Announcer
from quietwork.stores.sqlite.row_cache import RowCache
from quietwork.stores.sqlite.schema import REMINDER, RUNS_SCHEMA, SWITCH
from quietwork.stores.sqlite.transaction import Transaction
from quietwork.subscriptions import ITEMS_PER_LOOP_TURN, yielding_to_loop

T = TypeVar("T")
Rule: TypeAlias = Callable[[Transaction], T]
_BatchedRule: TypeAlias = tuple[Rule[Any], str, datetime]
"""A rule, the id of the run that it adds (or ""), and the time of the call."""


class SqliteStore(Store):
    """Passes each operation to the writer thread, and announces the changes after the commit."""

    _listener: Listener

    def __init__(
        self, path: Path | None, clock: Clock, retention: Retention, *, client_only: bool = False
    ) -> None:
        self._clock, self._retention = clock, retention
        # With a second owner, each would take the other's running runs for crashed ones.
        self.owner_lock = OwnerLock(path, client_only=client_only) if path else None
        self._cache, self._client_only = RowCache(), client_only
        self._exit_marker = ExitMarker(path) if path else None
        # A client has the file open too briefly to make a backup.
        schema = replace(RUNS_SCHEMA, backup_tables=()) if client_only else RUNS_SCHEMA
        self._database = Database(
            path, schema, clock, ownership=self.owner_lock, on_rollback=self._cache.clear
        )
        self._recovered = False
        self.pending_reminders = set()
        self._announcer = Announcer()
        self._adding = 0
        """How many new runs have not been committed yet."""
        self._transacting = 0
        self._steps: tuple[int, list[tuple[StepWrite, Written]]] = (-1, [])

    async def open(self, listener: Listener) -> None:
        self._listener = listener
        self._cache.clear()
        await self._database.open(listener.monitor)

        def load(db: sqlite3.Connection) -> tuple[Counter[str], list[Any], bool]:
            self._cache.load(db)
            paused = db.execute("SELECT 1 FROM switches WHERE name = 'paused' AND value").fetchone()
            names = db.execute("SELECT name FROM switches WHERE name GLOB ?", (f"{REMINDER}*",))
            self.pending_reminders = {name.removeprefix(REMINDER) for (name,) in names}
            stored = db.execute(f"SELECT {SCHEDULE} FROM schedules")
            return self._cache.depths.copy(), list(map(schedule_from, stored)), paused is not None

        depths, stored, paused = await self._database.read(load)
        self._announcer.open(listener, depths, self._cache.blocked)
        listener.switches_changed(await self._database.read(_read_switches))
        listener.pause_changed(paused)
        async for schedule in yielding_to_loop(stored):
            listener.schedule_changed(schedule.id, schedule)
        await self.transact(self._recover)
        self._recovered = True
        if (marker := self._exit_marker) and not self._client_only:
            await self._database.read(lambda _: marker.arm())

    async def close(self) -> None:
        try:
            if self._recovered:
                self._recovered = False
                with suppress(StorageError):  # The next open recovers them, as after a crash.
                    await self.transact(_requeue_running)
                if marker := self._exit_marker:
                    with suppress(StorageError):
                        await self._database.read(lambda _: marker.disarm())
        finally:
            await self._database.close()

    async def reason_not_to_launch(self) -> Literal["no_store", "app_open"] | None:
        if (path := self._database.path) is None:
            raise InvalidInput("store: a background launch needs a file, and this is in memory")
        # Whether the app is open is known only once the lock has been tried.
        return None if await run_in_thread(path.exists, self._clock) else "no_store"

    def queue_depths(self) -> dict[str, int]:
        return dict(self._announcer.depths)

    def may_have_queued(self) -> bool:
        return bool(self._announcer.queued or self._adding or self._announcer.blocked)

    def blocked_counts(self) -> Mapping[tuple[str, str], int]:
        return self._announcer.blocked

    def is_known_unfinished(self, run_id: str) -> bool:
        self._database.require_own_loop()
        # A pending transaction may be a retry of this run.
        return run_id in self._announcer.unfinished and not self._transacting

    async def transact(self, rule: Rule[T]) -> T:
        job = partial(self._apply, rule, self._clock.now())
        self._transacting += 1
        try:
            return (
                await self._database.write(job, self._announcer.synced, self._announcer.committed)
            )[1]
        finally:
            self._transacting -= 1

    async def add(self, new: NewRun, *, group_limit: int) -> Run:
        def add(tx: Transaction) -> Run:
            row, duplicate = transitions.add(tx, new, group_limit)
            return run_of(row, duplicate) if duplicate else tx.latest

        return await self._transact_batched(add, new.id)

    def add_step(self, write: StepWrite, group_limit: int, then: Written) -> None:
        if self._steps[0] != self._database.batch_count:
            self._steps = self._database.batch_count, self._add_steps(group_limit)
        self._steps[1].append((write, then))
        self._adding += write.child is not None

    async def claim(self, room: Capacity) -> Claimed:
        """A claim that a power cut undoes leaves its run queued, so it waits for no sync."""
        return await self._transact_batched(lambda tx: claiming.claim(tx, room), needs_sync=False)

    async def end(self, endings: Sequence[tuple[Claim, Ending]]) -> None:
        def end_all(tx: Transaction) -> None:
            tx.load_by_number([claim.run.number for claim, _ in endings])
            for claim, ending in endings:
                transitions.end(tx, claim.run.id, claim.serial, ending)

        await self._transact_batched(end_all)

    async def shorten_delays(self) -> None:
        def shorten(tx: Transaction) -> None:
            for statement in (
                """UPDATE runs INDEXED BY delayed SET due = :now + delay
                WHERE due > :now AND due > :now + delay""",
                "UPDATE starts SET at = :now WHERE at > :now",
            ):
                tx.db.execute(statement, {"now": tx.now})

        await self.transact(shorten)

    async def get(self, run_id: str) -> Run | None:
        return await self._database.read(lambda db: listing.get(db, run_id))

    async def find(self, wanted: RunFilter) -> list[Run]:
        return await self._database.read(lambda db: listing.find(db, wanted))

    async def read_log(self, run_id: str, offset: int, limit: int) -> list[LogEntry]:
        return await self._database.read(lambda db: listing.read_log(db, run_id, offset, limit))

    async def read_steps(
        self, run_id: str, offset: int, limit: int, which: StepList = "steps"
    ) -> list[StoredStep]:
        return await self._database.read(
            lambda db: listing.read_steps(db, run_id, offset, limit, which)
        )

    async def read_section(self, run_id: str, name: str) -> str | None:
        return await self._database.read(lambda db: listing.read_section(db, run_id, name))

    async def last_started(self, task: str) -> datetime | None:
        return await self._database.read(lambda db: listing.last_started(db, task))

    async def set_paused(self, paused: bool) -> None:
        statement = "INSERT OR REPLACE INTO switches VALUES ('paused', ?)"
        await self._database.write(
            lambda db: db.execute(statement, (paused,)).rowcount,
            on_commit=lambda _: self._listener.pause_changed(paused),
        )

    async def set_switch(self, name: str, value: int | None) -> None:
        def write(db: sqlite3.Connection) -> dict[str, int]:
            db.execute("DELETE FROM switches WHERE name = ?", (SWITCH + name,))
            if value is not None:
                db.execute("INSERT INTO switches VALUES (?, ?)", (SWITCH + name, value))
            return _read_switches(db)

        await self._database.write(write, on_commit=self._listener.switches_changed)

    async def add_reminder(self, name: str) -> None:
        await self._transact_batched(lambda tx: tx.add_reminder(name))

    async def clear_reminders(self, names: Collection[str]) -> None:
        statement, rows = "DELETE FROM switches WHERE name = ?", [(REMINDER + it,) for it in names]
        await self._transact_batched(lambda tx: tx.db.executemany(statement, rows).rowcount)

    async def latest_end(self, before: datetime) -> datetime | None:
        return from_ms(await self._database.read(lambda db: pruning.latest_end(db, to_ms(before))))

    async def sweep(self, now: datetime) -> datetime | None:
        rule = partial(pruning.sweep, retention=self._retention, now=to_ms(now))
        return from_ms(await self.transact(rule))

    async def count_delayed(self) -> int:
        query = "SELECT count(*) FROM runs INDEXED BY delayed WHERE due > ?"
        now = to_ms(self._clock.now())
        return int(await self._database.read(lambda db: db.execute(query, (now,)).fetchone()[0]))

    async def workers(self) -> list[Worker]:
        return []

    async def verify(self) -> list[str]:
        return await self._database.verify()

    def repair(self) -> Repair | None:
        if self.owner_lock is None or (path := self._database.path) is None:
            return None
        self.owner_lock.take()
        try:
            return repair_file(path, RUNS_SCHEMA)
        finally:
            self.owner_lock.release()

    def _recover(self, tx: Transaction) -> None:
        """Recover the runs that a crash or a system shutdown left in the state `running`."""
        running = tx.select("runs WHERE state = 'running'")
        if running and self._exit_marker and self._exit_marker.was_terminated():
            _requeue_running(tx)
        for found in running:
            # Recovering its parent may have just cancelled this run.
            if (row := tx.get(found["id"])) and row["state"] == "running":
                transitions.crash(tx, row)

    def _add_steps(self, group_limit: int) -> list[tuple[StepWrite, Written]]:
        """Queue one job, for the steps that are added to this list in this turn of the loop."""
        steps: list[tuple[StepWrite, Written]] = []

        def add_all(tx: Transaction) -> list[Any]:
            tx.load_by_number([write.claim.run.number for write, _ in steps])
            if children := [write.child.id for write, _ in steps if write.child]:
                tx.check_ids_unused(children)
            return _results_or_errors(
                partial(transitions.add_step, tx, it, group_limit) for it, _ in steps
            )

        def report(outcomes: list[Any]) -> None:
            for (write, then), outcome in zip(steps, outcomes, strict=False):
                self._adding -= write.child is not None
                then(write, outcome)
            del steps[: len(outcomes)]

        def synced(done: tuple[Transaction, list[Any]]) -> bool:
            if not self._announcer.synced(done):
                report(done[1][:ITEMS_PER_LOOP_TURN])
                del done[1][:ITEMS_PER_LOOP_TURN]
            return bool(steps)

        def ended(job: asyncio.Future[Any]) -> None:
            if error := job.exception():
                report([error] * len(steps))

        job = partial(self._apply, add_all, self._clock.now())
        self._database.write(job, synced, self._announcer.committed).add_done_callback(ended)
        return steps

    async def _transact_batched(
        self, rule: Rule[T], new_id: str = "", *, needs_sync: bool = True
    ) -> T:
        """Apply the rule together with the others of this loop turn, to share statements."""
        item: _BatchedRule = rule, new_id, self._clock.now()
        written, index = self._database.write_together(
            self._apply_all,
            item,
            self._announcer.synced,
            self._announcer.committed,
            needs_sync=needs_sync,
        )
        self._adding += bool(new_id)
        try:
            outcome: T | QuietworkError = (await written)[1][index]
        except StorageError:  # The failure may be another rule's, so try this one alone.
            return await self.transact(rule)
        finally:
            self._adding -= bool(new_id)
        if isinstance(outcome, QuietworkError):
            raise outcome
        return outcome

    def _apply(self, rule: Rule[T], now: datetime, db: sqlite3.Connection) -> tuple[Transaction, T]:
        tx = Transaction(
            db,
            to_ms(now),
            keep=self._retention.per_schedule,
            cache=self._cache,
            hooked=self._listener.hooked_states(),
        )
        result = rule(tx)
        tx.finish()
        return tx, result

    def _apply_all(
        self, items: list[_BatchedRule], db: sqlite3.Connection
    ) -> tuple[Transaction, list[Any]]:
        # The latest time, so that no delay ends early.
        return self._apply(partial(_apply_each, items), items[-1][2], db)


def _read_switches(db: sqlite3.Connection) -> dict[str, int]:
    rows = db.execute("SELECT name, value FROM switches WHERE name GLOB ?", (f"{SWITCH}*",))
    return {name.removeprefix(SWITCH): value for name, value in rows}


def _apply_each(items: list[_BatchedRule], tx: Transaction) -> list[Any]:
    if ids := [new_id for _, new_id, _ in items if new_id]:
        tx.check_ids_unused(ids)
    return _results_or_errors(partial(rule, tx) for rule, _, _ in items)


def _results_or_errors(steps: Iterable[Callable[[], Any]]) -> list[Any]:
    """Call each function. Return its result, or the validation or limit error that it raised."""
    outcomes = []
    for step in steps:
        try:
            outcomes.append(step())
        except (InvalidInput, LimitReached) as error:
            outcomes.append(error)
    return outcomes


def _requeue_running(tx: Transaction) -> None:
    for row in tx.select("runs WHERE state = 'running'"):
        transitions.end(tx, row["id"], row["claims"], requeued())
