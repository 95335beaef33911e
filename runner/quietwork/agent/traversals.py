"""Traversals in flight: the token of each, its guard, and the record of how it ended."""

import secrets
import sqlite3
from collections.abc import Callable
from dataclasses import dataclass, field

from quietwork.agent.guard import CAPABILITIES, Guard, Refused
from quietwork.core.clock import Clock
from quietwork.core.context import RunContext
from quietwork.core.errors import NotRunning
from quietwork.database import Database
from quietwork.notes import event_log, findings
from quietwork.notes.event_log import AUTONOMOUS, Event
from quietwork_proto.v1 import agent_pb2 as pb


@dataclass(eq=False)
class Permit:
    guard: Guard
    token: str = field(default_factory=lambda: secrets.token_urlsafe(32), repr=False)


class Traversals:
    def __init__(
        self, database: Database, clock: Clock, on_end: Callable[[str, str | None], None]
    ) -> None:
        """`on_end` hears the category of each traversal that ends, and any outcome."""
        self._database, self._clock, self._on_end = database, clock, on_end
        self._permits: dict[str, Permit] = {}
        self.waiting: dict[str, RunContext] = {}
        """The run, if any, that is waiting on each category's traversal."""

    def issue(self, guard: Guard) -> Permit:
        permit = Permit(guard)
        self._permits[permit.token] = permit
        return permit

    def admits(self, token: str) -> bool:
        return token in self._permits

    def permit_for(self, token: str) -> Permit:
        if token not in self._permits:
            raise NotRunning("this traversal's token has been withdrawn")
        return self._permits[token]

    def in_flight(self, category: str | None = None) -> bool:
        return any(category in (None, p.guard.category) for p in self._permits.values())

    def withdraw(self, permit: Permit) -> None:
        if self._permits.pop(permit.token, None):
            self._on_end(permit.guard.category, None)

    def withdraw_all(self, category: str | None = None) -> None:
        for permit in list(self._permits.values()):
            if category in (None, permit.guard.category):
                self.withdraw(permit)

    async def require(self, permit: Permit, capability: str) -> None:
        if capability not in permit.guard.capabilities:
            category = permit.guard.category
            message = f"{category} may not {CAPABILITIES[capability]} ({capability})"
            await self.log(category, "refused", message)
            raise Refused(message)

    async def log(self, category: str, kind: str, message: str) -> None:
        await self._database.write(lambda db: self._log(db, category, kind, message))

    async def finish(self, permit: Permit, outcome: pb.Outcome) -> None:
        category = permit.guard.category

        def record(db: sqlite3.Connection) -> None:
            if outcome.start == "restarted":
                self._log(db, category, "restarted", "Its unfinished traversal was started afresh")
            if outcome.outcome == "completed":
                found = sum(findings.counts(db, category).values())
                message = f"Completed, with {found:,} finding{'s' * (found != 1)}"
            else:
                message = f"Failed: {outcome.error}"
            self._log(db, category, outcome.outcome, message)
            done = outcome.mark if outcome.outcome == "completed" else None
            remember(db, category, last_outcome=outcome.outcome, done_mark=done)

        if outcome.outcome != "interrupted":
            await self._database.write(record)
            self._on_end(category, outcome.outcome)
        self.withdraw(permit)

    def _log(self, db: sqlite3.Connection, category: str, kind: str, message: str) -> None:
        event = Event(
            at=self._clock.now(),
            kind=kind,
            event_source=AUTONOMOUS,
            source_ref=category,
            message=message,
        )
        event_log.append(db, event)


def recall(db: sqlite3.Connection) -> dict[str, tuple[str | None, str | None]]:
    """The last outcome and the done mark of each category that has ever been triggered."""
    rows = db.execute("SELECT name, last_outcome, done_mark FROM categories")
    return {name: (outcome, mark) for name, outcome, mark in rows}


def remember(db: sqlite3.Connection, category: str, **columns: str | None) -> None:
    db.execute("INSERT OR IGNORE INTO categories (name) VALUES (?)", (category,))
    for column, value in columns.items():
        db.execute(
            f"UPDATE categories SET {column} = ?1 WHERE name = ?2 AND {column} IS NOT ?1",
            (value, category),
        )
