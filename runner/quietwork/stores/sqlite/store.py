"""`Store` on SQLite: hands each operation to the writer thread, and announces what it changed."""

import sqlite3
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

from quietwork.clock import Clock
from quietwork.durations import from_ms, to_ms
from quietwork.errors import InvalidInput, LimitReached, QuietworkError, StorageError
from quietwork.runs import rules
from quietwork.runs.admission import Room
from quietwork.runs.claims import Claim, Claimed, Ending, StoredStep, given_back
from quietwork.runs.model import LogEntry, NewRun, Run, RunFilter
from quietwork.runs.retention import Retention
from quietwork.runs.rows import Row, run_of
from quietwork.schedules.rows import SCHEDULE, schedule_from
from quietwork.stores.base import Listener, Store, Worker
from quietwork.stores.database import Database
from quietwork.stores.database.repairing import Repair, repair
from quietwork.stores.database.tenancy import Tenancy
from quietwork.stores.sqlite import claiming, listing, sweeping
from quietwork.stores.sqlite.schema import SCHEMA
from quietwork.stores.sqlite.transaction import Transaction

T = TypeVar("T")
_Addition: TypeAlias = tuple[NewRun, int, datetime, int]
"""With the group limit, the time and the length of the queue."""


class SqliteStore(Store):
    _listener: Listener

    def __init__(
        self, path: Path | None, clock: Clock, retention: Retention, *, visiting: bool = False
    ) -> None:
        self._clock, self._retention = clock, retention
        # With a second owner, each would take the other's running runs for crashed ones.
        self.tenancy = Tenancy(path, visiting=visiting) if path else None
        self._at_hand: dict[int, Row] = {}
        schema = replace(SCHEMA, kept=()) if visiting else SCHEMA  # A visit is too short to copy.
        self._database = Database(
            path, schema, clock, ownership=self.tenancy, on_rollback=self._at_hand.clear
        )
        self._recovered = False
        # Queued runs as of the last commit, and additions that have not been committed yet.
        self._depths: Counter[str] = Counter()
        self._queued = self._adding = 0

    async def open(self, listener: Listener) -> None:
        self._listener = listener
        self._at_hand.clear()
        await self._database.open(listener.board)

        def load(db: sqlite3.Connection) -> tuple[list[Any], list[Any], bool]:
            depths = db.execute(
                "SELECT task, count(*) FROM runs WHERE state = 'queued' GROUP BY task"
            ).fetchall()
            paused = db.execute("SELECT 1 FROM switches WHERE name = 'paused' AND value").fetchone()
            stored = db.execute(f"SELECT {SCHEDULE} FROM schedules")
            return depths, list(map(schedule_from, stored)), paused is not None

        depths, stored, paused = await self._database.read(load)
        self._depths = Counter(dict(depths))
        self._queued = self._depths.total()
        listener.pause_changed(paused)
        for schedule in stored:
            listener.schedule_changed(schedule.id, schedule)
        await self.transact(_recover)
        self._recovered = True

    async def close(self) -> None:
        try:
            if self._recovered:
                self._recovered = False
                with suppress(StorageError):  # The next open recovers them, as after a crash.
                    await self.transact(_hand_back)
        finally:
            await self._database.close()

    def queue_depths(self) -> dict[str, int]:
        return dict(self._depths)

    async def transact(self, rule: Callable[[Transaction], T], *, adds: int = 0) -> T:
        job = partial(self._apply, rule, self._clock.now(), self._queued + self._adding)
        self._adding += adds
        try:
            return (await self._database.write(job, self._announce))[1]
        finally:
            self._adding -= adds

    async def add(self, new: NewRun, *, group_limit: int) -> Run:
        """Those of one turn of the loop share a transaction, and so a statement."""
        item = new, group_limit, self._clock.now(), self._queued + self._adding
        written, place = self._database.write_together(self._add_all, item, self._announce)
        self._adding += 1
        try:
            outcome = (await written)[1][place]
        finally:
            self._adding -= 1
        if isinstance(outcome, QuietworkError):
            raise outcome
        return outcome

    async def add_step(self, claim: Claim, step: StoredStep) -> bool:
        written, place = self._database.write_together(
            self._add_steps, (claim, step, self._clock.now()), self._announce
        )
        return (await written)[1][place]

    async def claim(self, room: Room) -> Claimed:
        if not self._queued and not self._adding:
            return Claimed([], None, {})
        return await self.transact(lambda tx: claiming.claim(tx, room))

    async def end(self, endings: Sequence[tuple[Claim, Ending]]) -> None:
        def end_all(tx: Transaction) -> None:
            tx.recall([claim.run.number for claim, _ in endings])
            for claim, ending in endings:
                rules.end(tx, claim.run.id, claim.serial, ending)

        await self.transact(end_all)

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

    async def read_steps(self, run_id: str, offset: int, limit: int) -> list[StoredStep]:
        return await self._database.read(lambda db: listing.read_steps(db, run_id, offset, limit))

    async def read_section(self, run_id: str, name: str) -> str | None:
        return await self._database.read(lambda db: listing.read_section(db, run_id, name))

    async def last_started(self, task: str) -> datetime | None:
        return await self._database.read(lambda db: listing.last_started(db, task))

    async def set_paused(self, paused: bool) -> None:
        statement = "INSERT OR REPLACE INTO switches VALUES ('paused', ?)"
        await self._database.write(
            lambda db: db.execute(statement, (paused,)).rowcount,
            lambda _: self._listener.pause_changed(paused),
        )

    async def sweep(self) -> datetime | None:
        return from_ms(await self.transact(lambda tx: sweeping.sweep(tx, self._retention)))

    async def count_delayed(self) -> int:
        query = "SELECT count(*) FROM runs INDEXED BY delayed WHERE due > ?"
        now = to_ms(self._clock.now())
        return int(await self._database.read(lambda db: db.execute(query, (now,)).fetchone()[0]))

    async def workers(self) -> list[Worker]:
        return []

    async def verify(self) -> list[str]:
        return await self._database.verify()

    def repair(self) -> Repair | None:
        if self.tenancy is None or (path := self._database.path) is None:
            return None
        self.tenancy.take()
        try:
            return repair(path, SCHEMA)
        finally:
            self.tenancy.give_up()

    def _apply(
        self, rule: Callable[[Transaction], T], now: datetime, queued: int, db: sqlite3.Connection
    ) -> tuple[Transaction, T]:
        result = rule(
            tx := Transaction(
                db,
                to_ms(now),
                queued=queued,
                keep=self._retention.per_schedule,
                at_hand=self._at_hand,
            )
        )
        tx.finish()
        return tx, result

    def _add_all(
        self, items: list[_Addition], db: sqlite3.Connection
    ) -> tuple[Transaction, list[Run | QuietworkError]]:
        # The latest time, so that no delay ends early.
        return self._apply(partial(_add_each, items), items[-1][2], items[0][3], db)

    def _add_steps(
        self, items: list[tuple[Claim, StoredStep, datetime]], db: sqlite3.Connection
    ) -> tuple[Transaction, list[bool]]:
        def add_each(tx: Transaction) -> list[bool]:
            tx.recall([claim.run.number for claim, _, _ in items])
            return [rules.add_step(tx, c.run.id, c.serial, step) for c, step, _ in items]

        return self._apply(add_each, items[-1][2], 0, db)

    def _announce(self, done: tuple[Transaction, object]) -> None:
        tx = done[0]
        for run_id, text in tx.corrections:
            self._listener.run_corrected(run_id, text)
        for schedule_id, schedule in tx.schedules:
            self._listener.schedule_changed(schedule_id, schedule)
        for run, before in tx.runs:
            if change := (run.state == "queued") - (before == "queued"):
                self._depths[run.task] += change
                self._queued += change
            self._listener.run_changed(run, new=before is None)


def _add_each(items: list[_Addition], tx: Transaction) -> list[Run | QuietworkError]:
    tx.look_up([item[0].id for item in items])
    outcomes: list[Run | QuietworkError] = []
    for new, group_limit, _, _ in items:
        try:
            row, duplicate = rules.add(tx, new, group_limit)
            outcomes.append(run_of(row, duplicate) if duplicate else tx.latest)
        except (InvalidInput, LimitReached) as refusal:
            outcomes.append(refusal)
    return outcomes


def _recover(tx: Transaction) -> None:
    """A run found `running` at open was cut off by a crash."""
    for row in tx.select("runs WHERE state = 'running'"):
        rules.crash(tx, row)


def _hand_back(tx: Transaction) -> None:
    for row in tx.select("runs WHERE state = 'running'"):
        rules.end(tx, row["id"], row["claims"], given_back())
