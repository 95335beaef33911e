"""Stores the agent's questions, records answers, and wakes the runs that wait for them.

A question and its run are in different databases, so no transaction can change both. Instead,
`reconcile` compares the two and corrects any disagreement.
"""

import json
import sqlite3
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import partial

from quietwork import InvalidInput, NotFound, Run
from quietwork.extension import (
    Database,
    Extension,
    Waker,
    from_ms,
    to_ms,
    unknown_name,
)
from quietwork_workspace.agent import activity_log, grants
from quietwork_workspace.process.sqlite_tables import table

ANSWERS = ("once", "always", "deny")
EXPIRES_AFTER = timedelta(days=7)


@dataclass(frozen=True, slots=True)
class Question:
    id: int
    category: str
    thread_id: str
    run: str
    interrupt: str
    text: str
    needs: list[str]
    asked_at: datetime
    answer: str | None


def read_all(db: sqlite3.Connection) -> list[Question]:
    questions = []
    for row in table(db, "questions").rows_where(order_by="id"):
        needs, asked_at = json.loads(row.pop("needs")), from_ms(row.pop("asked"))
        questions.append(Question(**row, needs=needs, asked_at=asked_at))
    return questions


class Questions:
    def __init__(
        self, extension: Extension, database: Database, on_change: Callable[[], None]
    ) -> None:
        self._extension, self._database, self._on_change = extension, database, on_change
        self._waker = Waker(extension.clock)
        self._runs: set[str] = set()
        extension.on_finished_or_waiting(self._run_changed)

    async def open(self) -> list[Question]:
        return [q for q in await self._database.read(read_all) if q.answer is None]

    async def ask(
        self, category: str, thread_id: str, run: str, interrupt: str, text: str, needs: list[str]
    ) -> None:
        def write(db: sqlite3.Connection) -> None:
            questions = table(db, "questions")
            questions.delete_where("run = ? AND answer IS NULL", [run])
            asker = {
                "category": category,
                "thread_id": thread_id,
                "run": run,
                "interrupt": interrupt,
            }
            questions.insert(
                {**asker, "text": text, "needs": json.dumps(needs), "asked": to_ms(now)}
            )

        now = self._extension.clock.now()
        self._runs.add(run)
        await self._database.write(write)
        self._on_change()

    async def answer(self, question_id: int, answer: str) -> str:
        """Record the answer, and return the id of the run that it resumes."""
        if answer not in ANSWERS:
            raise InvalidInput(f"answer: {unknown_name('answer', answer, ANSWERS)}")
        await self.reconcile()
        run_id = await self._database.write(partial(self._answer, question_id, answer, False))
        self._extension.request(run_id)
        await self.reconcile()
        self._on_change()
        return run_id

    async def withdraw(self, category: str, *, unless: Collection[str] = ()) -> None:
        """Delete the category's open questions about permissions that are not in `unless`.

        Their runs wake, and work out again what they need to ask.
        """
        for question in await self.open():
            outdated = [n for n in question.needs if n not in unless and not n.startswith("other ")]
            if question.category == category and outdated:
                await self._database.write(partial(_delete, question.id))
                self._waker.wake()

    async def serve(self) -> None:
        """Reconcile whenever a run changes or a question expires, until cancelled."""
        while True:
            await self._waker.wait(until=await self.reconcile())

    async def reconcile(self) -> datetime | None:
        """Delete finished runs' questions, deny expired ones, and wake runs with none open.

        Return when the next question expires.
        """
        runs, expiries = self._extension.runner.runs, []
        waiting = await self._extension.suspended_runs("question")
        questions = await self._database.read(read_all)
        self._runs.update(question.run for question in questions)
        for question in questions:
            run = None
            with suppress(NotFound):
                run = await runs.get(question.run)
            if run is None or run.finished:
                self._runs.discard(question.run)
                await self._database.write(partial(_delete, question.id))
                self._on_change()
            elif (
                question.answer is None
                and question.asked_at + EXPIRES_AFTER <= self._extension.clock.now()
            ):
                await self._database.write(partial(self._answer, question.id, "deny", True))
                self._on_change()
            elif question.answer is None:
                waiting.discard(run.id)
                expiries.append(question.asked_at + EXPIRES_AFTER)
        for run_id in waiting:
            await self._extension.wake(run_id)
        return min(expiries, default=None)

    async def _run_changed(self, run: Run) -> None:
        if run.id in self._runs:
            self._waker.wake()

    def _answer(self, question_id: int, answer: str, expired: bool, db: sqlite3.Connection) -> str:
        rows = db.execute(
            """UPDATE questions SET answer = ? WHERE id = ? AND answer IS NULL
            RETURNING category, run, needs, text""",
            (answer, question_id),
        ).fetchall()
        if not rows and expired:
            return ""
        if not rows:
            raise NotFound(f"no open question {question_id}.")
        category, run_id, needs, text = rows[0]
        if answer != "once" and not expired:
            grants.save_answer(db, category, json.loads(needs), answer)
        prefix = "No answer in 7 days" if expired else f'Answered "{answer}"'
        message = f"{prefix}: {' '.join(text.split())}"
        activity_log.append(
            db, self._extension.clock.now(), category, "lapsed" if expired else "answered", message
        )
        return str(run_id)


def _delete(question_id: int, db: sqlite3.Connection) -> None:
    table(db, "questions").delete_where("id = ?", [question_id])
