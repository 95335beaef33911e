"""`runner.schedules`: creating and changing schedules while the runner is open."""

import builtins
from collections.abc import Callable, Sequence
from datetime import datetime
from typing import Any, TypedDict, Unpack

from quietwork.cadences import Cadence, check_cadence
from quietwork.checks import MAX_PAGE_SIZE, check_count, check_name
from quietwork.errors import InvalidInput, NotFound, unknown_name
from quietwork.runs.model import NewRun, Run, fast_replace, make_title, new_id
from quietwork.runs.queue import Queue
from quietwork.schedules import slots
from quietwork.schedules.model import Schedule
from quietwork.schedules.scheduler import Scheduler
from quietwork.schedules.store import ScheduleStore
from quietwork.values.arguments import read_arguments

Changed = tuple[Schedule | None, Sequence[NewRun]]


class ScheduleChanges(TypedDict, total=False):
    """The fields of a schedule that `update` can change."""

    cadence: Cadence
    arguments: dict[str, Any]
    title: str
    catch_up: bool
    max_runs: int | None


class Schedules:
    """The API for stored schedules."""

    def __init__(self, queue: Queue[ScheduleStore], scheduler: Scheduler) -> None:
        self._queue, self._scheduler = queue, scheduler

    async def create(
        self,
        task: str,
        cadence: Cadence,
        arguments: dict[str, Any] | None = None,
        *,
        id: str | None = None,
        title: str | None = None,
        catch_up: bool = True,
        max_runs: int | None = None,
    ) -> Schedule:
        """Store a schedule for a registered task. The schedule survives restarts."""
        now = self._queue.clock.now()
        fields = self._checked(
            task,
            ScheduleChanges(
                cadence=cadence,
                arguments={} if arguments is None else arguments,
                catch_up=catch_up,
                max_runs=max_runs,
            ),
        )
        fields["title"] = (
            make_title(task, fields["arguments"]) if title is None else check_name(title, "title")
        )
        name = new_id(now) if id is None else check_name(id, "id")
        if name in self._queue.registry.tasks:
            raise InvalidInput(f'id: "{name}" is a task\'s name, reserved for its own schedule')
        schedule = slots.with_next_slot(Schedule(id=name, task=task, created_at=now, **fields), now)

        def add(_: str, stored: Schedule | None, __: bool) -> Changed:
            if stored is not None:
                raise InvalidInput(f'id: a schedule called "{name}" exists already')
            return schedule, ()

        await self._queue.store.change_schedules([name], add)
        return schedule

    async def get(self, schedule_id: str) -> Schedule:
        stored = await self._stored()
        if check_name(schedule_id, "id") not in stored:
            raise NotFound(unknown_name("schedule", schedule_id, stored))
        return self._with_registered_flag(stored[schedule_id])

    async def list(
        self, *, task: str | None = None, after: str = "", limit: int = 100
    ) -> builtins.list[Schedule]:
        """Return one page, ordered by id. For the next page, pass the last id as `after`."""
        check_count(limit, "limit", most=MAX_PAGE_SIZE)
        after = check_name(after, "after") if after else ""
        stored = await self._stored()
        ids = sorted(s.id for s in stored.values() if s.id > after and task in (None, s.task))
        return [self._with_registered_flag(stored[name]) for name in ids[:limit]]

    async def update(self, schedule_id: str, **changes: Unpack[ScheduleChanges]) -> Schedule:
        """Change the given fields atomically."""
        fields = self._checked((await self._editable(schedule_id)).task, changes)

        def edit(stored: Schedule, now: datetime) -> Changed:
            edited = fast_replace(stored, **fields)
            if "title" not in fields and stored.title == make_title(stored.task, stored.arguments):
                edited = fast_replace(edited, title=make_title(edited.task, edited.arguments))
            if edited.cadence != stored.cadence or (
                edited.max_runs != stored.max_runs
                and (stored.next_slot is None or stored.last_slot is not None)
            ):
                edited = slots.with_next_slot(edited, now)
            return edited, ()

        await self._change(schedule_id, edit)
        return await self.get(schedule_id)

    async def pause(self, schedule_id: str) -> Schedule:
        await self._change(schedule_id, lambda stored, _: (fast_replace(stored, paused=True), ()))
        return await self.get(schedule_id)

    async def resume(self, schedule_id: str) -> Schedule:
        """Continue from the next slot.

        Slots that passed during the pause are recorded as skipped.
        """
        await self._change(schedule_id, slots.resumed)
        return await self.get(schedule_id)

    async def run_now(self, schedule_id: str) -> Run:
        """Submit one extra run. It moves no slot, and does not count toward `max_runs`."""
        schedule = await self.get(schedule_id)
        if not schedule.registered:
            self._queue.registry.definition(schedule.task)  # Raises the "unknown task" error.
        new = slots.run_for(schedule, "manual", self._queue.clock.now())
        return await self._queue.add(new)

    async def delete(self, schedule_id: str) -> None:
        """Delete the schedule. Its runs are kept, and an unfinished one is not cancelled."""
        if (await self.get(schedule_id)).registered:
            await self._editable(schedule_id)
        await self._change(schedule_id, lambda *_: (None, ()))

    async def preview(self, what: Cadence | Schedule, count: int = 3) -> builtins.list[datetime]:
        """The next slots of a schedule, or those that a cadence would have if created now."""
        if not isinstance(what, Schedule):
            now, cadence = self._queue.clock.now(), check_cadence(what, "cadence")
            what = slots.with_next_slot(
                Schedule(id="", task="", title="", cadence=cadence, created_at=now), now
            )
        return slots.upcoming_slots(what, check_count(count, "count", most=MAX_PAGE_SIZE))

    async def _stored(self) -> dict[str, Schedule]:
        self._queue.require_open()
        await self._scheduler.store_declarations()
        return self._scheduler.schedules

    async def _editable(self, schedule_id: str) -> Schedule:
        if (schedule := await self.get(schedule_id)).declared:
            raise InvalidInput(
                f'"{schedule_id}" is set where its task is registered. Change it there or pause it.'
            )
        return schedule

    async def _change(
        self, schedule_id: str, change: Callable[[Schedule, datetime], Changed]
    ) -> None:
        await self.get(schedule_id)
        now = self._queue.clock.now()
        await self._queue.store.change_schedules(
            [schedule_id], lambda _, stored, __: change(stored, now) if stored else (None, ())
        )

    def _with_registered_flag(self, schedule: Schedule) -> Schedule:
        registered = self._queue.registry.runnable(schedule.task)
        return schedule if registered else fast_replace(schedule, registered=False)

    def _checked(self, task: str, changes: ScheduleChanges) -> dict[str, Any]:
        fields: dict[str, Any] = dict(changes)
        for name, value in fields.items():
            if name == "cadence":
                check_cadence(value, name)
            elif name == "arguments":
                fields[name] = read_arguments(self._queue.registry.dump(task, value))
            elif name == "title":
                check_name(value, name)
            elif name == "max_runs":
                fields[name] = None if value is None else check_count(value, name)
            elif name != "catch_up":
                raise InvalidInput(unknown_name("field", name, ScheduleChanges.__annotations__))
            elif not isinstance(value, bool):
                raise InvalidInput(f"catch_up: expected True or False, got {value!r}")
        if "arguments" in fields:
            fields["version"] = self._queue.registry.version_of(task)
        return fields
