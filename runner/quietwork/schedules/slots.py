"""Calculating a schedule's slots, as pure functions from one `Schedule` to the next."""

from collections.abc import Iterator
from datetime import datetime, timedelta
from functools import partial
from itertools import count, islice, takewhile

from quietwork.cadences import Cadence, Cron, Every, Once, cron_slots, jitter_offset
from quietwork.clock import MAX_SLEEP
from quietwork.durations import MILLISECOND
from quietwork.runs.model import NewRun, Reason, fast_replace, new_id
from quietwork.schedules.model import Schedule
from quietwork.values.arguments import arguments_text

# A slot that is noticed later than this counts as missed.
GRACE = timedelta(seconds=MAX_SLEEP + 5)
# Cron slots are counted one by one, so stop at this many. `missed` is then a lower bound.
MAX_COUNTED_SLOTS = 100_000
# More than any two time zones differ. A clock that goes back further than this was wrong.
MAX_SETBACK = timedelta(days=2)


def with_next_slot(schedule: Schedule, now: datetime) -> Schedule:
    """Set the next slot of a new schedule, or of one whose cadence or `max_runs` has changed."""
    cadence, last = schedule.cadence, schedule.last_slot
    slot: datetime | None
    # Slots that a new cadence would have had in the past do not count as missed.
    earliest = now if schedule.next_slot is None else min(now, schedule.next_slot)
    if _exhausted(schedule):
        slot = None
    elif isinstance(cadence, Once):
        slot = None if cadence.at == last else cadence.at
    elif isinstance(cadence, Cron):
        slot = next(cron_slots(cadence, max(last, earliest) if last else now), None)
    elif cadence.start is not None:
        slot = _next_aligned_slot(cadence, schedule, earliest if last else now)
    elif last is None:
        slot = _bounded(cadence, now + _first_slot_offset(cadence, schedule.task))
    else:
        slot = _bounded(cadence, max(last + cadence.interval, earliest))
    return realigned(fast_replace(schedule, next_slot=slot), now)


def realigned(schedule: Schedule, now: datetime, *, was_wrong: bool = False) -> Schedule:
    """Correct the next slot for a clock that was set back, or a user who changed zone."""
    cadence, slot, last = schedule.cadence, schedule.next_slot, schedule.last_slot
    latest_plausible = now if was_wrong else now + MAX_SETBACK
    if last is not None and last > latest_plausible and not isinstance(cadence, Once):
        # The last slot fired while the clock was wrong, so start again from now.
        return with_next_slot(fast_replace(schedule, last_slot=now, next_slot=None), now)
    if slot is None or slot <= now or isinstance(cadence, Once):
        return schedule
    if isinstance(cadence, Cron):
        return fast_replace(
            schedule, next_slot=next(cron_slots(cadence, max(now, last or now)), None)
        )
    if cadence.start is not None:
        return fast_replace(schedule, next_slot=_next_aligned_slot(cadence, schedule, now))
    latest = now + (
        _first_slot_offset(cadence, schedule.task) if last is None else cadence.interval
    )
    if slot <= latest:
        return schedule
    if last is not None and not (slot - latest) % cadence.interval:
        latest -= MILLISECOND  # Shift off the old slots, so that none fires twice.
    return fast_replace(schedule, next_slot=latest)


def fired(
    schedule: Schedule, now: datetime, *, busy: bool, delay: timedelta, cause: str | None = None
) -> tuple[Schedule, list[NewRun]]:
    """Advance the schedule past every slot up to `now`, and return the runs to add.

    A catch-up run starts after `delay`. `busy` means that the schedule has an unfinished run.
    """
    if schedule.paused or schedule.next_slot is None or schedule.next_slot > now:
        return schedule, []
    passed, latest, following = _elapsed_slots(schedule.cadence, schedule.next_slot, now)
    on_time = now - latest <= GRACE
    runs = []
    if on_time and passed == 1:
        run = run_for(schedule, "scheduled", now, slot=latest)
    elif schedule.catch_up:
        run = run_for(schedule, "catch_up", now, slot=latest, missed=passed)
        run.delay, run.cause = delay or None, cause
    else:
        missed = run_for(schedule, "scheduled", now, slot=schedule.next_slot, missed=passed)
        run = _skipped(missed, cause or "missed")
        if on_time:
            run.missed -= 1
            runs.append(run)
            run = run_for(schedule, "scheduled", now, slot=latest)
    if busy and run.state == "queued":
        _skipped(run, "overlap")
    made = schedule.run_count + (run.state == "queued")
    if schedule.max_runs is not None and made >= schedule.max_runs:
        following = None
    return fast_replace(schedule, last_slot=latest, next_slot=following, run_count=made), [
        *runs,
        run,
    ]


def resumed(schedule: Schedule, now: datetime) -> tuple[Schedule, list[NewRun]]:
    """Unpause the schedule. Slots that passed are recorded as skipped, unless no other follows."""
    was_paused, schedule = schedule.paused, fast_replace(schedule, paused=False)
    if not was_paused or schedule.next_slot is None or schedule.next_slot > now:
        return schedule, []
    passed, latest, following = _elapsed_slots(schedule.cadence, schedule.next_slot, now)
    if following is None:
        return schedule, []
    run = _skipped(run_for(schedule, "scheduled", now, slot=latest, missed=passed), "paused")
    return fast_replace(schedule, last_slot=latest, next_slot=following), [run]


def upcoming_slots(schedule: Schedule, how_many: int) -> list[datetime]:
    if schedule.next_slot is None:
        return []
    if schedule.max_runs is not None:
        how_many = min(how_many, schedule.max_runs - schedule.run_count)
    return list(islice(_slots_from(schedule.cadence, schedule.next_slot), how_many))


def run_for(
    schedule: Schedule,
    reason: Reason,
    now: datetime,
    *,
    slot: datetime | None = None,
    missed: int = 0,
) -> NewRun:
    return NewRun(
        id=new_id(now),
        task=schedule.task,
        title=schedule.title,
        arguments=arguments_text(schedule.arguments),
        reason=reason,
        schedule=schedule.id,
        slot=slot,
        missed=missed,
        version=schedule.version,
    )


def _elapsed_slots(
    cadence: Cadence, first: datetime, now: datetime
) -> tuple[int, datetime, datetime | None]:
    """How many slots lie from `first` to `now`, the latest of them, and the one after it."""
    if isinstance(cadence, Every):
        more = (min(now, cadence.end or now) - first) // cadence.interval
        latest = first + more * cadence.interval
        return more + 1, latest, _bounded(cadence, latest + cadence.interval)
    passed, latest = 0, first
    for slot in _slots_from(cadence, first):
        if slot > now:
            return passed, latest, slot
        passed, latest = passed + 1, slot
        if passed == MAX_COUNTED_SLOTS and isinstance(cadence, Cron):
            return passed, latest, next(cron_slots(cadence, now), None)
    return passed, latest, None


def _slots_from(cadence: Cadence, first: datetime) -> Iterator[datetime]:
    yield first
    if isinstance(cadence, Every):
        later = (first + step * cadence.interval for step in count(1))
        yield from takewhile(partial(_bounded, cadence), later)
    elif isinstance(cadence, Cron):
        yield from cron_slots(cadence, first)


def _next_aligned_slot(every: Every, schedule: Schedule, earliest: datetime) -> datetime | None:
    """Return the first unused slot at or after `earliest`, counting intervals from `start`."""
    assert every.start is not None
    if schedule.last_slot is not None:
        earliest = max(earliest, schedule.last_slot + MILLISECOND)
    first = every.start + _first_slot_offset(every, schedule.task)
    return _bounded(every, first + max(0, -((first - earliest) // every.interval)) * every.interval)


def _bounded(every: Every, slot: datetime) -> datetime | None:
    return None if every.end is not None and slot > every.end else slot


def _first_slot_offset(every: Every, task: str) -> timedelta:
    return every.initial_delay + jitter_offset(task, every.interval, every.jitter_percent)


def _exhausted(schedule: Schedule) -> bool:
    return schedule.max_runs is not None and schedule.run_count >= schedule.max_runs


def _skipped(run: NewRun, cause: str) -> NewRun:
    run.state, run.cause, run.delay = "skipped", cause, None
    return run
