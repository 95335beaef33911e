"""`Store` on SQLite: hands each operation to the writer thread, and announces what it changed."""

import sqlite3
from collections import Counter
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Any, TypeVar

from quietwork.clock import Clock
from quietwork.durations import from_ms, to_ms
from quietwork.errors import QuietworkError, StorageError
from quietwork.runs.model import LogEntry, Run
from quietwork.runs.retention import Retention
from quietwork.runs.store import MOST_QUEUED, Claim, Ending, NewRun, Record, Room, RunFilter
from quietwork.schedules.store import ScheduleChange
from quietwork.stores.base import Listener, Worker
from quietwork.stores.database import Database
from quietwork.stores.database.lock import Ownership
from quietwork.stores.sqlite import adding, listing, records, schedules, sweeping, transitions
from quietwork.stores.sqlite.schema import SCHEMA
from quietwork.stores.sqlite.transaction import Transaction

T = TypeVar("T")


class SqliteStore:
    _listener: Listener

    def __init__(self, path: Path | None, clock: Clock, retention: Retention) -> None:
        self._clock, self._retention = clock, retention
        # With a second owner, each would take the other's running runs for crashed ones.
        ownership = Ownership(Path(f"{path}.lock"), what=str(path)) if path else None
        self._database = Database(path, SCHEMA, clock, ownership=ownership)
        self._recovered = False
        # Queued runs as of the last commit, and additions that have not been committed yet.
        self._depths: Counter[str] = Counter()
        self._queued = self._adding = 0

    async def open(self, listener: Listener) -> None:
        self._listener = listener
        await self._database.open()

        def load(db: sqlite3.Connection) -> tuple[list[Any], list[Any], bool]:
            depths = db.execute(
                "SELECT task, count(*) FROM runs WHERE state = 'queued' GROUP BY task"
            ).fetchall()
            paused = db.execute("SELECT 1 FROM switches WHERE name = 'paused' AND value").fetchone()
            return depths, schedules.read_all(db), paused is not None

        depths, stored, paused = await self._database.read(load)
        self._depths = Counter(dict(depths))
        self._queued = self._depths.total()
        listener.pause_changed(paused)
        for schedule in stored:
            listener.schedule_changed(schedule.id, schedule)
        await self._write(transitions.recover)
        self._recovered = True

    async def close(self) -> None:
        try:
            if self._recovered:
                self._recovered = False
                with suppress(StorageError):  # The next open recovers them, as after a crash.
                    await self._write(transitions.hand_back)
        finally:
            await self._database.close()

    def queue_depth(self, task: str) -> int:
        return self._depths[task]

    async def add(self, new: NewRun, *, group_limit: int) -> Run:
        if adding.is_plain(new) and self._queue_room() > 0:
            return await self._add_with_others(new)

        def work(tx: Transaction, full: bool) -> Run:
            run = adding.add(tx, new, group_limit=group_limit, queue_is_full=full)
            if new.schedule is not None:
                schedules.trim(tx, new.schedule, self._retention.per_schedule)
            return run

        return await self._enqueue(work)

    async def claim(self, room: Room) -> tuple[list[Claim], datetime | None]:
        if not self._queued and not self._adding:
            return [], None
        claims, due = await self._write(lambda tx: transitions.claim(tx, room))
        return claims, from_ms(due)

    async def record(self, claim: Claim, record: Record) -> None:
        claim.recorded = True
        await self._write(lambda tx: records.append(tx, claim.run.id, record, announce=True))

    async def end(self, endings: Sequence[tuple[Claim, Ending]]) -> None:
        def work(tx: Transaction) -> None:
            for claim, ending in endings:
                if ending.record is not None:
                    records.append(tx, claim.run.id, ending.record, announce=False)
            transitions.end_all(tx, endings)

        await self._write(work)

    async def cancel(
        self, *, run_id: str | None = None, group: str | None = None, task: str | None = None
    ) -> list[Run]:
        given = {"id": run_id, "run_group": group, "task": task}
        conditions = {column: value for column, value in given.items() if value is not None}
        return await self._write(lambda tx: transitions.cancel(tx, conditions))

    async def revive(self, run_id: str, *, group_limit: int) -> Run:
        return await self._enqueue(
            lambda tx, full: adding.revive(tx, run_id, group_limit=group_limit, queue_is_full=full)
        )

    async def wake(self, run_id: str) -> None:
        await self._write(lambda tx: transitions.wake(tx, run_id))

    async def release(self, cause: str) -> None:
        await self._write(lambda tx: transitions.release(tx, cause))

    async def shorten_delays(self) -> None:
        await self._write(transitions.shorten_delays)

    async def correct(self, run_id: str, text: str) -> Run | None:
        def announce(run: Run | None) -> None:
            if run is not None and not run.finished:
                self._listener.run_corrected(run_id, text)

        return await self._database.write(lambda db: records.correct(db, run_id, text), announce)

    async def get(self, run_id: str) -> Run | None:
        return await self._database.read(lambda db: listing.get(db, run_id))

    async def find(self, wanted: RunFilter) -> list[Run]:
        return await self._database.read(lambda db: listing.find(db, wanted))

    async def read_log(self, run_id: str, offset: int, limit: int) -> list[LogEntry]:
        return await self._database.read(lambda db: records.read_log(db, run_id, offset, limit))

    async def read_section(self, run_id: str, name: str) -> str | None:
        return await self._database.read(lambda db: records.read_section(db, run_id, name))

    async def last_started(self, task: str) -> datetime | None:
        return await self._database.read(lambda db: listing.last_started(db, task))

    async def change_schedules(self, ids: Sequence[str], change: ScheduleChange) -> None:
        room, keep = self._queue_room(), self._retention.per_schedule
        await self._write(
            lambda tx: schedules.change_each(tx, ids, change, queue_room=room, keep=keep)
        )

    async def set_paused(self, paused: bool) -> None:
        statement = "INSERT OR REPLACE INTO switches VALUES ('paused', ?)"
        await self._database.write(
            lambda db: db.execute(statement, (paused,)).rowcount,
            lambda _: self._listener.pause_changed(paused),
        )

    async def sweep(self) -> datetime | None:
        return from_ms(await self._write(lambda tx: sweeping.sweep(tx, self._retention)))

    async def count_delayed(self) -> int:
        query = "SELECT count(*) FROM runs INDEXED BY delayed WHERE due > ?"
        now = to_ms(self._clock.now())
        return int(await self._database.read(lambda db: db.execute(query, (now,)).fetchone()[0]))

    async def workers(self) -> list[Worker]:
        return []

    async def verify(self) -> list[str]:
        return await self._database.verify()

    def _queue_room(self) -> int:
        return MOST_QUEUED - self._queued - self._adding

    async def _enqueue(self, work: Callable[[Transaction, bool], Run]) -> Run:
        """A write that may lengthen the queue. The work is told whether that is full."""
        full = self._queue_room() <= 0
        self._adding += 1
        try:
            return await self._write(lambda tx: work(tx, full))
        finally:
            self._adding -= 1

    async def _add_with_others(self, new: NewRun) -> Run:
        written, place = self._database.write_together(
            _add_all, (self._clock.now(), new), lambda added: self._announce(added[0])
        )
        self._adding += 1
        try:
            outcome = (await written)[1][place]
        finally:
            self._adding -= 1
        if isinstance(outcome, QuietworkError):
            raise outcome
        return outcome

    def _write(self, work: Callable[[Transaction], T]) -> Awaitable[T]:
        now, done = to_ms(self._clock.now()), []

        def job(db: sqlite3.Connection) -> T:
            done.append(tx := Transaction(db, now))
            return work(tx)

        return self._database.write(job, lambda _: self._announce(done[-1]))

    def _announce(self, tx: Transaction) -> None:
        for schedule_id, schedule in tx.schedules:
            self._listener.schedule_changed(schedule_id, schedule)
        for run, before in tx.runs:
            if change := (run.state == "queued") - (before == "queued"):
                self._depths[run.task] += change
                self._queued += change
            self._listener.run_changed(run, new=before is None)


def _add_all(
    items: list[tuple[datetime, NewRun]], db: sqlite3.Connection
) -> tuple[Transaction, Sequence[Run | QuietworkError]]:
    tx = Transaction(db, to_ms(items[-1][0]))  # The latest, so that no delay ends early.
    return tx, adding.add_plain(tx, [new for _, new in items])
