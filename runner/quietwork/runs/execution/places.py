"""Which attempts hold one of the runner's places, or one of a lane's.

A body that waits for a run lends its place to that run, and to no other. So runs that wait for
their children cannot hold them up for ever, nor do more and more of them start in the meantime.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime
from functools import partial

from quietwork.runs.admission import Room, needs_solitude
from quietwork.runs.execution.attempt import Attempt
from quietwork.runs.model import Run
from quietwork.runs.tasks import Definition


class Places:
    def __init__(self, concurrency: int, changed: Callable[[], None]) -> None:
        self.concurrency, self._changed = concurrency, changed
        self.held: set[Attempt] = set()
        self.hung: Counter[str] = Counter()
        """By lane, the bodies that were given up on and have not stopped."""
        self.awaited: dict[str, Run] = {}
        """As they last were."""
        # The ids that each waiting attempt waits for, by its own run's id.
        self._waits: dict[str, tuple[Attempt, list[str]]] = {}
        self._waiters: Counter[str] = Counter()
        self._taken = 0
        self._in_lane: Counter[str] = Counter()

    @property
    def free(self) -> int:
        return self.concurrency - self._taken

    def free_for(self, task: Definition) -> int | None:
        """In its lane. One with no limit gets the runner's, so that hung threads cannot pile up."""
        if task.concurrency is None and not self.hung[task.lane]:
            return None
        return (task.concurrency or self.concurrency) - self._in_lane[task.lane]

    def room(self, tasks: Sequence[Definition], only: set[str] | None) -> Room | None:
        return self._room(tasks, self.free, self.held, only)

    def lent_room(self, tasks: Sequence[Definition], now: datetime) -> Room | None:
        """For the awaited runs that are due."""
        by_name = {task.name: task for task in tasks}
        due = {
            run.id: by_name[run.task]
            for run in self.awaited.values()
            if run.state == "queued" and run.task in by_name and (run.due_at or now) <= now
        }
        waiting = {attempt for attempt, _ in self._waits.values()} & self.held
        # A lane is lent only to a run that its holder is waiting for, if through others.
        lent, borrowers = Counter[str](), set[str]()
        for attempt in (a for a in waiting if due and self.free_for(a.task) is not None):
            lane = attempt.task.lane
            mates = {
                i for i in self._behind(attempt.claim.run.id) if self._lane_of(i, by_name) == lane
            }
            lent[lane] += bool(mates)
            borrowers |= mates
        only = {i for i, task in due.items() if i in borrowers or not lent[task.lane]}
        free = self.free + sum(attempt.task.takes_room for attempt in waiting)
        room = self._room([due[i] for i in only], free, self.held - waiting, only) if only else None
        if room is not None:
            room.free_in_lane = {lane: n + lent[lane] for lane, n in room.free_in_lane.items()}
            room.limits = {lane: n + lent[lane] for lane, n in room.limits.items()}
        return room

    def in_a_circle(self) -> list[Run]:
        """The runs that wait for themselves. Any thread may ask."""
        return [a.claim.run for i, (a, _) in list(self._waits.items()) if i in self._behind(i)]

    def occupy(self, attempt: Attempt) -> None:
        self.held.add(attempt)
        self._in_lane[attempt.task.lane] += 1
        self._taken += attempt.task.takes_room
        if not attempt.task.takes_room:
            self._changed()

    def vacate(self, attempt: Attempt) -> None:
        self.held.remove(attempt)
        self._taken -= attempt.task.takes_room
        if attempt.call is None or attempt.call.finished:
            self._in_lane[attempt.task.lane] -= 1
        else:
            self.hung[attempt.task.lane] += 1
            attempt.call.when_ended(partial(self._came_round, attempt.task.lane))
        self._changed()

    @contextmanager
    def lending(self, attempt: Attempt, to: Run) -> Iterator[None]:
        own = attempt.claim.run.id
        if own not in self._waits or self._waits[own][0] is not attempt:
            self._waits[own] = attempt, []
        (ids := self._waits[own][1]).append(to.id)
        self.awaited.setdefault(to.id, to)
        self._waiters[to.id] += 1
        self._changed()
        try:
            yield
        finally:
            ids.remove(to.id)
            if not ids and self._waits.get(own, (None,))[0] is attempt:
                del self._waits[own]
            self._waiters[to.id] -= 1
            if not self._waiters[to.id]:
                del self._waiters[to.id], self.awaited[to.id]

    def _room(
        self, tasks: Sequence[Definition], free: int, going: set[Attempt], only: set[str] | None
    ) -> Room | None:
        if free <= 0:
            return None
        crashes = max((attempt.claim.run.crashes for attempt in going), default=0)
        if needs_solitude(crashes):
            return None
        return Room(
            free=free,
            lanes={task.name: task.lane for task in tasks},
            free_in_lane={t.lane: n for t in tasks if (n := self.free_for(t)) is not None},
            limits={task.lane: task.concurrency for task in tasks if task.concurrency is not None},
            empty=not going,
            recovering=crashes > 0,
            only=None if only is None else frozenset(only),
        )

    def _behind(self, run_id: str) -> set[str]:
        """The runs that it waits for, and those that they do."""
        found, pending = set[str](), [run_id]
        while pending:
            _, ids = self._waits.get(pending.pop(), (None, ()))
            pending += (new := set(ids) - found)
            found |= new
        return found

    def _lane_of(self, run_id: str, tasks: dict[str, Definition]) -> str | None:
        task = tasks.get(self.awaited[run_id].task)
        return None if task is None else task.lane

    def _came_round(self, lane: str) -> None:
        self.hung[lane] -= 1
        self._in_lane[lane] -= 1
        self._changed()
