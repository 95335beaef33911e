"""Enforces `concurrency`: the runner's limit, and each lane's.

An attempt is *active* while it counts toward those limits. While its function waits for other runs,
it is not active. The awaited runs start before any run that is not more urgent, and once they have
ended, the waiter resumes before any queued run starts. So waiting parents do not pile up.
An attempt that waits for a correction is not active either.
"""

import asyncio
from collections import Counter
from collections.abc import Awaitable, Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from itertools import islice
from typing import TypeAlias

from quietwork.runs.admission import Capacity, must_run_alone
from quietwork.runs.execution.attempt import Attempt
from quietwork.runs.model import AWAITING_CORRECTION, FOLLOWS, INCOMPATIBLE, Run
from quietwork.runs.registry import TaskDefinition

DEFAULT_CONCURRENCY = 3

Turn: TypeAlias = Callable[[], Awaitable[object]]
"""Once the awaited run has finished, this waits until the waiter may be active again."""


@dataclass(slots=True)
class _Waits:
    ids: Counter[str] = field(default_factory=Counter)
    unfinished: dict[str, None] = field(default_factory=dict)
    may_go_on: asyncio.Event = field(default_factory=asyncio.Event)


class ConcurrencyLimiter:
    def __init__(self, concurrency: int | None, changed: Callable[[], None]) -> None:
        self._is_default, self._changed = concurrency is None, changed
        self.concurrency = DEFAULT_CONCURRENCY if concurrency is None else concurrency
        self.attempts: set[Attempt] = set()
        self.active: set[Attempt] = set()
        self.abandoned: Counter[str] = Counter()
        """By lane, how many functions were abandoned and are still executing."""
        self.awaited: dict[str, set[Attempt]] = {}
        """By run id, the attempts that are waiting for that run."""
        self._waits: dict[Attempt, _Waits] = {}
        # Both in the order of service: waiters that are ready to resume, and by task, the awaited
        # runs that could start.
        self._resuming: dict[Attempt, None] = {}
        self._wanted: dict[str, dict[str, int]] = {}
        self._taken = 0
        self._in_lane: Counter[str] = Counter()
        self._attempts_in: Counter[str] = Counter()

    @property
    def free(self) -> int:
        return self.concurrency - self._taken

    def is_exempt(self, task: TaskDefinition) -> bool:
        """Whether only the task's own limit applies, as it is above the runner's default."""
        return self._is_default and (task.options.concurrency or 0) > self.concurrency

    def free_for(self, task: TaskDefinition) -> int | None:
        """How many more of the task's runs its lane allows, or None if the lane has no limit.

        A lane with abandoned functions gets the runner's limit, so that hung threads cannot pile
        up.
        """
        if task.options.concurrency is None and not self.abandoned[task.options.lane]:
            return None
        return (task.options.concurrency or self.concurrency) - self._in_lane[task.options.lane]

    def capacity(self, tasks: Sequence[TaskDefinition], only: set[str] | None) -> Capacity | None:
        exempt = {t.options.lane: max(0, self.free_for(t) or 0) for t in tasks if self.is_exempt(t)}
        free = max(0, self.free) + sum(exempt.values())
        if free <= 0 or must_run_alone(recent_crashes := self._most_recent_crashes()):
            return None
        return Capacity(
            free=free,
            exempt=exempt,
            shared=self.free,
            lanes={task.name: task.options.lane for task in tasks},
            free_in_lane={t.options.lane: n for t in tasks if (n := self.free_for(t)) is not None},
            limits={
                task.options.lane: task.options.concurrency + self._waiting_in(task.options.lane)
                for task in tasks
                if task.options.concurrency is not None
            },
            rates={
                task.name: task.options.rate_limit
                for task in tasks
                if task.options.rate_limit is not None
            },
            empty=not self.active,
            recovering=recent_crashes > 0,
            only=None if only is None else frozenset(only),
        )

    def capacity_for_awaited(
        self, tasks: Sequence[TaskDefinition], *, yielding: bool
    ) -> Capacity | None:
        """The capacity for awaited runs. With `yielding`, more urgent runs may take it first."""
        awaited = [task for task in tasks if task.name in self._wanted] if self._wanted else []
        only = {
            run_id: priority
            for task in awaited
            for run_id, priority in islice(
                self._wanted[task.name].items(),
                max(0, (self.free_for(task) or 0) if self.is_exempt(task) else self.free),
            )
        }
        capacity = self.capacity(tasks if yielding else awaited, set(only)) if only else None
        if capacity is not None and yielding:
            waiters = (it.run.priority for run_id in only for it in self.awaited.get(run_id, ()))
            capacity.yields_before = min([*only.values(), *waiters])
            capacity.awaited_tasks = {task.name for task in awaited}
        return capacity

    def deadlocked_runs(self) -> list[Run]:
        """The runs that wait for themselves, directly or not. Any thread may call this."""
        waits = {
            attempt.claim.run.id: (attempt.claim.run, list(its.unfinished))
            for attempt, its in list(self._waits.items())
            if attempt.claim.run.id in self.awaited
        }

        def behind(run_id: str) -> set[str]:
            found, pending = set[str](), [run_id]
            while pending:
                pending += (new := (waits.keys() & waits[pending.pop()][1]) - found)
                found |= new
            return found

        return [run for run_id, (run, _) in waits.items() if run_id in behind(run_id)]

    def add(self, attempt: Attempt) -> None:
        self.attempts.add(attempt)
        self._attempts_in[attempt.task.options.lane] += 1
        self._acquire(attempt)
        if not attempt.task.counts_toward_concurrency:
            self._changed()

    def remove(self, attempt: Attempt) -> None:
        self.attempts.remove(attempt)
        self._attempts_in[attempt.task.options.lane] -= 1
        self._resuming.pop(attempt, None)
        self._release(attempt)
        if attempt in self._waits:
            self._waits[attempt].may_go_on.set()
        if attempt.call is not None and not attempt.call.finished:
            self.abandoned[attempt.task.options.lane] += 1
            self._in_lane[attempt.task.options.lane] += 1
            attempt.call.when_ended(
                partial(self._abandoned_function_ended, attempt.task.options.lane)
            )
        self._changed()

    def resume_waiters(self) -> None:
        """Resume the waiters that fit.

        No claim may be in progress, or it would use the same capacity.
        """
        for attempt in list(self._resuming):
            if must_run_alone(self._most_recent_crashes()):
                return
            if self.free <= 0 and not self.is_exempt(attempt.task):
                continue
            if (in_lane := self.free_for(attempt.task)) is None or in_lane > 0:
                del self._resuming[attempt]
                self._acquire(attempt)
                self._waits[attempt].may_go_on.set()

    @contextmanager
    def waiting(self, attempt: Attempt, run: Run) -> Iterator[Turn]:
        """The attempt waits for the run. If it stops waiting early, it is active again at once."""
        with self._waiting(attempt, run.id):
            self.awaited.setdefault(run.id, set()).add(attempt)
            self.run_changed(run)
            try:
                yield partial(self._turn, attempt)
            finally:
                if self._waits[attempt].ids[run.id] == 1:
                    self.awaited[run.id].remove(attempt)
                    if not self.awaited[run.id]:
                        del self.awaited[run.id]
                        self._want(run, False)

    @contextmanager
    def waiting_for_correction(self, attempt: Attempt) -> Iterator[Turn]:
        async def turn() -> None:
            self._reconsider(attempt, AWAITING_CORRECTION, finished=True)
            await self._turn(attempt)

        with self._waiting(attempt, AWAITING_CORRECTION):
            self._reconsider(attempt, AWAITING_CORRECTION, finished=False)
            yield turn

    @contextmanager
    def _waiting(self, attempt: Attempt, subject: str) -> Iterator[None]:
        waits = self._waits.setdefault(attempt, _Waits())
        waits.ids[subject] += 1
        try:
            yield
        finally:
            waits.ids[subject] -= 1
            if not waits.ids[subject]:
                del waits.ids[subject]
                self._reconsider(attempt, subject, finished=True)
            if not waits.ids:
                del self._waits[attempt]
                self._resuming.pop(attempt, None)
                self._acquire(attempt)

    def run_changed(self, run: Run) -> None:
        """A run that some attempt is waiting for has changed."""
        is_held = run.due_at or run.paused or run.cause in (FOLLOWS, INCOMPATIBLE)
        self._want(run, run.state == "queued" and not is_held)
        self.tell_waiters(run.id, finished=run.finished)

    def tell_waiters(self, run_id: str, *, finished: bool) -> None:
        for attempt in self.awaited.get(run_id, ()):
            self._reconsider(attempt, run_id, finished=finished)

    async def _turn(self, attempt: Attempt) -> None:
        while attempt in self._resuming:
            await self._waits[attempt].may_go_on.wait()

    def _reconsider(self, attempt: Attempt, run_id: str, *, finished: bool) -> None:
        waits = self._waits[attempt]
        if finished != (run_id in waits.unfinished):
            return
        if finished:
            del waits.unfinished[run_id]
        else:
            waits.unfinished[run_id] = None
        attempt.note_wait(next(reversed(waits.unfinished), ""))
        if waits.unfinished:
            self._resuming.pop(attempt, None)
            self._release(attempt)
            waits.may_go_on.set()
        elif attempt in self.attempts:
            self._resuming[attempt] = None
            waits.may_go_on.clear()
        self._changed()

    def _want(self, run: Run, wanted: bool) -> None:
        if wanted:
            self._wanted.setdefault(run.task, {})[run.id] = run.priority
        elif run.id in self._wanted.get(run.task, ()):
            del self._wanted[run.task][run.id]
            if not self._wanted[run.task]:
                del self._wanted[run.task]

    def _acquire(self, attempt: Attempt) -> None:
        if attempt in self.attempts and attempt not in self.active:
            self.active.add(attempt)
            self._in_lane[attempt.task.options.lane] += 1
            self._taken += self._counts_toward_limit(attempt.task)

    def _release(self, attempt: Attempt) -> None:
        if attempt in self.active:
            self.active.remove(attempt)
            self._in_lane[attempt.task.options.lane] -= 1
            self._taken -= self._counts_toward_limit(attempt.task)

    def _counts_toward_limit(self, task: TaskDefinition) -> bool:
        return task.counts_toward_concurrency and not self.is_exempt(task)

    def _most_recent_crashes(self) -> int:
        return max((attempt.claim.recent_crashes for attempt in self.active), default=0)

    def _waiting_in(self, lane: str) -> int:
        """How many of the lane's attempts are waiting. A store counts those as running."""
        seated = self._in_lane[lane] - self.abandoned[lane]
        return self._attempts_in[lane] - seated

    def _abandoned_function_ended(self, lane: str) -> None:
        self.abandoned[lane] -= 1
        self._in_lane[lane] -= 1
        self._changed()
