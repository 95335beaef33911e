"""Seeing one piece of agent work through: asking first, triggering, and stopping what hangs."""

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
from quietwork_workspace.agent.grants import Need
from quietwork_workspace.agent.guard import Guard
from quietwork_workspace.agent.models import Models
from quietwork_workspace.agent.questions import Question, Questions
from quietwork_workspace.agent.sidecar import Sidecar
from quietwork_workspace.agent.traversals import Traversals, Waiter
from quietwork_workspace.agent.trigger import Trigger
from quietwork_workspace.notes import facts

IDLE_LIMIT = timedelta(minutes=10)
# A traversal may take this many, and three more for each file.
FEWEST_STEPS = 10_000

_FILES = "SELECT count(*) FROM files"


@dataclass(frozen=True, kw_only=True)
class Assignment:
    guard: Guard
    """As it will be if every need is allowed."""
    thread_id: str
    graph: str
    version: str
    needs: Sequence[Need]
    timeout: timedelta
    mark: str = ""
    job: pb.Job | None = None


class Conductor:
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
            on_exit=self.traversals.withdraw_all,
        )
        self._trigger = Trigger(self.sidecar, self.traversals, extension.clock)

    async def conduct(self, assignment: Assignment, waiter: Waiter) -> pb.Outcome:
        """The run's body calls this. It does not return if the run must wait, or is denied."""
        run, thread_id = waiter.run, assignment.thread_id
        attempt = self._extension.attempt_of(run.id)
        self.traversals.waiting[thread_id] = waiter
        try:
            return await self._conduct(assignment, run)
        except asyncio.CancelledError:
            if attempt is not None and attempt.stopped_by != "shutdown":
                await self._trigger.stop(thread_id)
            raise
        finally:
            if self.traversals.waiting.get(thread_id) is waiter:
                del self.traversals.waiting[thread_id]
            self._waker.wake()

    async def stop(self, category: str) -> None:
        """Withdraw the category's tokens at once, and end its traversals and its runs."""
        permits = [p for p in self.traversals.permits.values() if p.guard.category == category]
        for permit in permits:
            self.traversals.withdraw(permit)
        await self._extension.cancel_runs_of(category)
        for permit in permits:
            await self._trigger.stop(permit.thread_id)

    async def stop_the_idle(self) -> None:
        """A run has its own idle limit. This is for a traversal that no run waits on any more."""
        while True:
            lefts = []
            for permit in list(self.traversals.permits.values()):
                if permit.thread_id in self.traversals.waiting:
                    continue
                left = permit.active + IDLE_LIMIT.total_seconds() - self._extension.clock.awake()
                if left > EPSILON:
                    lefts.append(left)
                    continue
                failure = pb.Outcome(outcome="failed", error="no sign of life for 10m")
                await self.traversals.finish(permit, failure)
                await self._trigger.stop(permit.thread_id)
            await self._waker.wait(seconds=min(lefts, default=None))

    def conclude(self, category: str, outcome: str | None) -> None:
        if self._extension.has_task(category):
            self._extension.stats(category).concluded(outcome)

    async def _conduct(self, assignment: Assignment, run: RunContext) -> pb.Outcome:
        name = assignment.guard.category

        def read(db: sqlite3.Connection) -> tuple[dict[str, str], list[Question]]:
            asked = [q for q in questions.read_all(db) if q.thread_id == assignment.thread_id]
            return grants.answers(db, name), asked

        verdicts, asked = await self._database.read(read)
        if any(q.run != run.id and q.answer is None for q in asked):
            run.skip("question")
        answered = [(q, q.answer) for q in asked if q.run == run.id and q.answer]
        verdicts |= {need: answer for q, answer in answered for need in q.needs}
        denied = {need.kind for need in assignment.needs if verdicts.get(need.key) == "deny"}
        if "work" in denied:
            self.conclude(name, "no_work")
            run.skip("denied")
        guard, request = assignment.guard, _request_for(assignment, run)
        if unanswered := [need for need in assignment.needs if need.key not in verdicts]:
            lines = [f"- {line}" for need in unanswered for line in need.text.split("\n")]
            guard, request.ask = Guard(name, frozenset()), "\n".join([f"{name} asks to:", *lines])
        elif "model" in denied:
            guard = replace(guard, capabilities=guard.capabilities - {"use_model"}, model=None)
        request.answers.update({q.interrupt: answer for q, answer in answered})
        request.scope_summary, request.sources = guard.scope_summary, len(guard.sources)
        if guard.model is not None:
            request.model.CopyFrom(guard.model.message)
        files = await self._database.read(lambda db: db.execute(_FILES).fetchone()[0])
        request.most_steps = FEWEST_STEPS + 3 * files
        request.revision = await self._database.read(lambda db: facts.get(db, "revision", 0))
        while True:
            outcome = await self._trigger.send(request, guard, assignment.timeout)
            if outcome.outcome != "waiting":
                return outcome
            needs = unanswered or [Need("other", outcome.question)]
            if unanswered or needs[0].key not in verdicts or outcome.interrupt in request.answers:
                await self._wait_for_answer(assignment, run, outcome, needs)
            request.answers[outcome.interrupt] = verdicts[needs[0].key]

    async def _wait_for_answer(
        self, assignment: Assignment, run: RunContext, outcome: pb.Outcome, needs: list[Need]
    ) -> NoReturn:
        run.log(outcome.question)
        await self.questions.ask(
            *(assignment.guard.category, assignment.thread_id, run.id),
            *(outcome.interrupt, outcome.question, [need.key for need in needs]),
        )
        self._extension.suspend("question")

    def _traversal_ended(self, category: str, outcome: str | None) -> None:
        self.sidecar.touch()
        self._on_change()
        if outcome is not None:
            self.conclude(category, outcome)


def _request_for(assignment: Assignment, run: RunContext) -> pb.TriggerRequest:
    return pb.TriggerRequest(
        thread_id=assignment.thread_id,
        category=assignment.guard.category,
        invocation_reason="manual" if run.reason == "submitted" else run.reason,
        graph=assignment.graph,
        graph_version=assignment.version,
        mark=assignment.mark,
        job=assignment.job,
    )
