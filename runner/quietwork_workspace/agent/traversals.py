"""Tracks running traversals by their tokens, and records the outcome of each."""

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
from quietwork_workspace.agent import activity_log, category_state, model_usage, promotion
from quietwork_workspace.agent.categories import BUILT_IN
from quietwork_workspace.agent.guard import CAPABILITIES, Guard
from quietwork_workspace.notes.index import marks
from quietwork_workspace.notes.review import candidates, findings


@dataclass(eq=False)
class TraversalSession:
    """A running traversal's token, and the guard that applies to calls made with it."""

    guard: Guard
    thread_id: str
    last_active: float
    """The awake time of the traversal's last call to the runtime."""
    token: str = field(default_factory=lambda: secrets.token_urlsafe(32), repr=False)


@dataclass(eq=False)
class WaitingRun:
    """A run that is waiting for a traversal's outcome."""

    run: RunContext
    shown: int = 0
    """How many candidates the run has shown to the user."""


class Traversals:
    def __init__(
        self, extension: Extension, database: Database, on_end: Callable[[str, str | None], None]
    ) -> None:
        """`on_end` is called with the category and any outcome of each traversal that ends."""
        self._extension, self._database, self.ended = extension, database, on_end
        self._clock: Clock = extension.clock
        self.sessions: dict[str, TraversalSession] = {}
        self.waiting: dict[str, WaitingRun] = {}
        """The waiting runs, by thread id."""

    def open_session(self, guard: Guard, thread_id: str) -> TraversalSession:
        session = TraversalSession(guard, thread_id, self._clock.awake())
        self.sessions[session.token] = session
        return session

    def admits(self, token: str) -> bool:
        return token in self.sessions

    def session_for(self, token: str) -> TraversalSession:
        """Look up a token's session, and restart its idle timer."""
        if (session := self.sessions.get(token)) is None:
            raise NotRunning("this traversal's token has been withdrawn")
        self.touch(session)
        return session

    def touch(self, session: TraversalSession, ahead: timedelta = timedelta()) -> None:
        """Restart the idle timer of the session and its run, allowing `ahead` as extra time."""
        seconds = max(0.0, ahead.total_seconds())
        session.last_active = self._clock.awake() + seconds
        if (run := self.run_of(session)) and (attempt := self._extension.attempt_of(run.id)):
            attempt.touch(seconds)

    def run_of(self, session: TraversalSession) -> RunContext | None:
        waiting_run = self.waiting.get(session.thread_id)
        return None if waiting_run is None else waiting_run.run

    def in_flight(self) -> bool:
        return bool(self.sessions)

    def close_session(self, session: TraversalSession) -> None:
        if self.sessions.pop(session.token, None):
            self.ended(session.guard.category, None)

    def close_sessions(self, thread_id: str | None = None) -> None:
        for session in list(self.sessions.values()):
            if thread_id in (None, session.thread_id):
                self.close_session(session)

    async def require(self, session: TraversalSession, capability: str) -> None:
        if capability not in session.guard.capabilities:
            message = f"{session.guard.category} may not {CAPABILITIES[capability]} ({capability})"
            raise await self.refusal(session, message)

    async def refusal(self, session: TraversalSession, message: str) -> Refused:
        """Log a refusal, and return the error for the caller to raise."""
        await self.log(session.guard.category, "refused", message)
        return Refused(message)

    async def log(self, category: str, kind: str, message: str) -> None:
        now = self._clock.now()
        await self._database.write(lambda db: activity_log.append(db, now, category, kind, message))

    async def begin(self, session: TraversalSession) -> None:
        def begin(db: sqlite3.Connection) -> None:
            category = session.guard.category
            category_state.update(
                db, category, traversal=category_state.read(db, category).traversal + 1
            )
            model_usage.forget_run(db, session.thread_id)

        await self._database.write(begin)

    async def finish(self, session: TraversalSession, outcome: pb.Outcome) -> None:
        if outcome.outcome != "interrupted":
            waiting_run = self.waiting.get(session.thread_id)
            limit = candidates.MAX_NEW_PER_RUN - (waiting_run.shown if waiting_run else 0)
            shown = await self._database.write(partial(self._record, session, outcome, limit))
            if waiting_run is not None:
                waiting_run.shown += shown
            self.ended(session.guard.category, outcome.outcome)
        self.close_session(session)

    def _record(
        self, session: TraversalSession, outcome: pb.Outcome, limit: int, db: sqlite3.Connection
    ) -> int:
        category, shown = session.guard.category, 0
        log = partial(activity_log.append, db, self._clock.now(), category)
        if outcome.start == "restarted":
            log("restarted", outcome.restart_reason)
        if outcome.whole:
            traversal = category_state.read(db, category).traversal
            findings.delete_outdated(db, category, traversal)
            candidates.delete_outdated(db, category, traversal)
            shown = promotion.promote_best(db, self._clock.now(), category, limit)
        if outcome.whole or outcome.outcome == "over_budget":
            model_usage.forget_run(db, session.thread_id)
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
        category_state.update(db, category, last_outcome=outcome.outcome, done_mark=done)
        _forget_checked_marks(db)
        return shown


def _forget_checked_marks(db: sqlite3.Connection) -> None:
    states = category_state.read_all(db)
    done = (
        states[it.name].done_mark for it in BUILT_IN if it.reads == "pages" and it.name in states
    )
    revisions = [int(mark.partition(" ")[2] or 0) for mark in done if mark]
    marks.forget_up_to(db, min(revisions, default=0))
