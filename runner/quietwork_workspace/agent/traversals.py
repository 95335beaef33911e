"""Traversals in flight: the token of each, its guard, and the record of how it ended."""

import secrets
import sqlite3
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import timedelta
from functools import partial

from quietwork import NotRunning, RunContext
from quietwork.extension import Clock, Database, Extension, pluralize
from quietwork_proto.v1 import agent_pb2 as pb
from quietwork_server.errors import Refused
from quietwork_workspace.agent import models, record
from quietwork_workspace.agent.guard import CAPABILITIES, Guard
from quietwork_workspace.notes.review import candidates, findings


@dataclass(eq=False)
class Permit:
    guard: Guard
    thread_id: str
    active: float
    """The awake time of its last callback."""
    token: str = field(default_factory=lambda: secrets.token_urlsafe(32), repr=False)


@dataclass(eq=False)
class Waiter:
    """A run that is waiting on a traversal."""

    run: RunContext
    shown: int = 0
    """How many candidates it has put before the author."""


class Traversals:
    def __init__(
        self, extension: Extension, database: Database, on_end: Callable[[str, str | None], None]
    ) -> None:
        """`on_end` hears the category of each traversal that ends, and any outcome."""
        self._extension, self._database, self.ended = extension, database, on_end
        self._clock: Clock = extension.clock
        self.permits: dict[str, Permit] = {}
        self.waiting: dict[str, Waiter] = {}
        """By thread."""

    def issue(self, guard: Guard, thread_id: str) -> Permit:
        permit = Permit(guard, thread_id, self._clock.awake())
        self.permits[permit.token] = permit
        return permit

    def admits(self, token: str) -> bool:
        return token in self.permits

    def permit_for(self, token: str) -> Permit:
        """Any callback is a sign of life."""
        if (permit := self.permits.get(token)) is None:
            raise NotRunning("this traversal's token has been withdrawn")
        self.touch(permit)
        return permit

    def touch(self, permit: Permit, ahead: timedelta = timedelta()) -> None:
        """With `ahead`, it counts as alive for that much longer."""
        seconds = max(0.0, ahead.total_seconds())
        permit.active = self._clock.awake() + seconds
        if (run := self.run_of(permit)) and (attempt := self._extension.attempt_of(run.id)):
            attempt.touch(seconds)

    def run_of(self, permit: Permit) -> RunContext | None:
        waiter = self.waiting.get(permit.thread_id)
        return None if waiter is None else waiter.run

    def in_flight(self) -> bool:
        return bool(self.permits)

    def withdraw(self, permit: Permit) -> None:
        if self.permits.pop(permit.token, None):
            self.ended(permit.guard.category, None)

    def withdraw_all(self, thread_id: str | None = None) -> None:
        for permit in list(self.permits.values()):
            if thread_id in (None, permit.thread_id):
                self.withdraw(permit)

    async def require(self, permit: Permit, capability: str) -> None:
        if capability not in permit.guard.capabilities:
            words = f"{permit.guard.category} may not {CAPABILITIES[capability]} ({capability})"
            raise await self.refusal(permit, words)

    async def refusal(self, permit: Permit, message: str) -> Refused:
        await self.log(permit.guard.category, "refused", message)
        return Refused(message)

    async def log(self, category: str, kind: str, message: str) -> None:
        now = self._clock.now()
        await self._database.write(lambda db: record.log(db, now, category, kind, message))

    async def begin(self, permit: Permit) -> None:
        def begin(db: sqlite3.Connection) -> None:
            category = permit.guard.category
            record.remember(db, category, traversal=record.recall(db, category).traversal + 1)
            models.forget_run(db, permit.thread_id)

        await self._database.write(begin)

    async def finish(self, permit: Permit, outcome: pb.Outcome) -> None:
        if outcome.outcome != "interrupted":
            waiter = self.waiting.get(permit.thread_id)
            most = candidates.MOST_NEW - (waiter.shown if waiter else 0)
            shown = await self._database.write(partial(self._record, permit, outcome, most))
            if waiter is not None:
                waiter.shown += shown
            self.ended(permit.guard.category, outcome.outcome)
        self.withdraw(permit)

    def _record(
        self, permit: Permit, outcome: pb.Outcome, most: int, db: sqlite3.Connection
    ) -> int:
        category, shown = permit.guard.category, 0
        log = partial(record.log, db, self._clock.now(), category)
        if outcome.start == "restarted":
            log("restarted", outcome.restart_reason)
        if outcome.whole:
            traversal = record.recall(db, category).traversal
            findings.withdraw_unrepeated(db, category, traversal)
            candidates.withdraw_unrepeated(db, category, traversal)
            shown = record.show_best(db, self._clock.now(), category, most)
        if outcome.whole or outcome.outcome == "over_budget":
            models.forget_run(db, permit.thread_id)
        found = sum(findings.counts(db, category).values())
        messages = {
            "completed": f"Completed, with {pluralize(found, 'finding')}"
            f" and {pluralize(shown, 'new candidate')}",
            "waiting": f"Asked: {' '.join(outcome.question.split())}",
            "over_budget": f"Stopped using its model: {outcome.error}",
        }
        if outcome.result_json not in ("", "{}"):
            messages["completed"] = "Completed"
        log(outcome.outcome, messages.get(outcome.outcome, f"Failed: {outcome.error}"))
        done = outcome.mark if outcome.outcome == "completed" else None
        record.remember(db, category, last_outcome=outcome.outcome, done_mark=done)
        return shown
