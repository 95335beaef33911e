"""Runs a traversal: asks for permission, triggers it, and stops it if it hangs."""

import asyncio
import sqlite3
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import timedelta
from pathlib import Path
from typing import Any, NoReturn

from quietwork import RunContext
from quietwork.extension import EPSILON, Database, Extension, Waker
from quietwork_proto.v1 import agent_pb2 as pb
from quietwork_workspace.agent import grants, questions
from quietwork_workspace.agent.grants import Permission
from quietwork_workspace.agent.guard import Guard
from quietwork_workspace.agent.models import Models
from quietwork_workspace.agent.questions import Question, Questions
from quietwork_workspace.agent.sidecar import Sidecar
from quietwork_workspace.agent.traversals import Traversals, WaitingRun
from quietwork_workspace.agent.trigger import Trigger
from quietwork_workspace.notes import key_values

IDLE_LIMIT = timedelta(minutes=10)
# A traversal may take this many graph steps, plus three for each file.
BASE_STEP_LIMIT = 10_000

_FILES = "SELECT count(*) FROM files"


@dataclass(frozen=True, kw_only=True)
class TraversalSpec:
    """Which graph to run, on which thread, and the permissions to ask for first."""

    guard: Guard
    """What the traversal may do if the user gives every permission in `needs`."""
    thread_id: str
    graph: str
    version: str
    needs: Sequence[Permission]
    timeout: timedelta
    mark: str = ""
    """Identifies the traversal's inputs. The outcome repeats the mark that it began with."""
    since: int = 0
    """The index's revision up to which the category's checks hold. With 0, none does."""
    job: pb.Job | None = None


class Supervisor:
    """Owns the sidecar, and the traversals, questions and models that all agent tasks share."""

    def __init__(
        self,
        extension: Extension,
        database: Database,
        *,
        state: Path,
        launch: Callable[[], dict[str, Any]],
        on_change: Callable[[], None],
    ) -> None:
        self._extension, self._database, self._on_change = extension, database, on_change
        self._waker = Waker(extension.clock)
        self.traversals = Traversals(extension, database, self._traversal_ended)
        self.questions = Questions(extension, database, on_change)
        self.models = Models(extension, database)
        self.sidecar = Sidecar(
            state,
            extension.clock,
            launch=launch,
            busy=self.traversals.in_flight,
            on_exit=self.traversals.close_sessions,
        )
        self._trigger = Trigger(self.sidecar, self.traversals, extension.clock)

    async def run_traversal(self, spec: TraversalSpec, waiting_run: WaitingRun) -> pb.Outcome:
        """Run a traversal for a task function, and return its outcome.

        This raises instead of returning if the run must wait for an answer, or is denied.
        """
        run, thread_id = waiting_run.run, spec.thread_id
        attempt = self._extension.attempt_of(run.id)
        self.traversals.waiting[thread_id] = waiting_run
        try:
            return await self._run_traversal(spec, run)
        except asyncio.CancelledError:
            if attempt is not None and attempt.stopped_by != "shutdown":
                await self._trigger.stop(thread_id)
            raise
        finally:
            if self.traversals.waiting.get(thread_id) is waiting_run:
                del self.traversals.waiting[thread_id]
            self._waker.wake()

    async def stop(self, category: str) -> None:
        """Revoke the category's tokens at once, then stop its runs and its traversals."""
        sessions = [p for p in self.traversals.sessions.values() if p.guard.category == category]
        for session in sessions:
            self.traversals.close_session(session)
        await self._extension.cancel_runs_of(category)
        for session in sessions:
            await self._trigger.stop(session.thread_id)

    async def stop_idle_traversals(self) -> None:
        """Stop traversals that have gone silent and that no run is waiting for.

        While a run waits for a traversal, the run's own idle timeout does this.
        """
        while True:
            remaining_times = []
            for session in list(self.traversals.sessions.values()):
                if session.thread_id in self.traversals.waiting:
                    continue
                remaining = (
                    session.last_active + IDLE_LIMIT.total_seconds() - self._extension.clock.awake()
                )
                if remaining > EPSILON:
                    remaining_times.append(remaining)
                    continue
                failure = pb.Outcome(outcome="failed", error="no sign of life for 10m")
                await self.traversals.finish(session, failure)
                await self._trigger.stop(session.thread_id)
            await self._waker.wait(seconds=min(remaining_times, default=None))

    def record_outcome(self, category: str, outcome: str | None) -> None:
        if self._extension.has_task(category):
            self._extension.stats(category).concluded(outcome)

    async def _run_traversal(self, spec: TraversalSpec, run: RunContext) -> pb.Outcome:
        name = spec.guard.category

        def read(db: sqlite3.Connection) -> tuple[dict[str, str], list[Question]]:
            thread_questions = [q for q in questions.read_all(db) if q.thread_id == spec.thread_id]
            return grants.answers(db, name), thread_questions

        answers, thread_questions = await self._database.read(read)
        if any(q.run != run.id and q.answer is None for q in thread_questions):
            run.skip("question")
        answered = [(q, q.answer) for q in thread_questions if q.run == run.id and q.answer]
        answers |= {need: answer for q, answer in answered for need in q.needs}
        denied = {need.kind for need in spec.needs if answers.get(need.key) == "deny"}
        if "work" in denied:
            self.record_outcome(name, "no_work")
            run.skip("denied")
        guard, request = spec.guard, _trigger_request(spec, run)
        if unanswered := [need for need in spec.needs if need.key not in answers]:
            lines = [f"- {line}" for need in unanswered for line in need.text.split("\n")]
            guard, request.ask = Guard(name, frozenset()), "\n".join([f"{name} asks to:", *lines])
        elif "model" in denied:
            guard = replace(guard, capabilities=guard.capabilities - {"use_model"}, model=None)
        request.answers.update({q.interrupt: answer for q, answer in answered})
        request.scope_summary, request.sources = guard.scope_summary, len(guard.sources)
        if guard.model is not None:
            request.model.CopyFrom(guard.model.message)
        files = await self._database.read(lambda db: db.execute(_FILES).fetchone()[0])
        request.max_steps = BASE_STEP_LIMIT + 3 * files
        request.revision = await self._database.read(lambda db: key_values.get(db, "revision", 0))
        while True:
            outcome = await self._trigger.send(request, guard, spec.timeout)
            if outcome.outcome != "waiting":
                return outcome
            needs = unanswered or [Permission("other", outcome.question)]
            if unanswered or needs[0].key not in answers or outcome.interrupt in request.answers:
                await self._wait_for_answer(spec, run, outcome, needs)
            request.answers[outcome.interrupt] = answers[needs[0].key]

    async def _wait_for_answer(
        self, spec: TraversalSpec, run: RunContext, outcome: pb.Outcome, needs: list[Permission]
    ) -> NoReturn:
        run.log(outcome.question)
        await self.questions.ask(
            *(spec.guard.category, spec.thread_id, run.id),
            *(outcome.interrupt, outcome.question, [need.key for need in needs]),
        )
        self._extension.suspend("question")

    def _traversal_ended(self, category: str, outcome: str | None) -> None:
        self.sidecar.touch()
        self._on_change()
        if outcome is not None:
            self.record_outcome(category, outcome)


def _trigger_request(spec: TraversalSpec, run: RunContext) -> pb.TriggerRequest:
    return pb.TriggerRequest(
        thread_id=spec.thread_id,
        category=spec.guard.category,
        invocation_reason="manual" if run.reason == "submitted" else run.reason,
        graph=spec.graph,
        graph_version=spec.version,
        mark=spec.mark,
        since=spec.since,
        job=spec.job,
    )
