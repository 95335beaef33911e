"""How long finished runs are kept."""

from dataclasses import dataclass
from datetime import timedelta

from quietwork.bodies.alarm import Alarm
from quietwork.checks import check_count
from quietwork.clock import Clock
from quietwork.durations import Duration, parse_limit
from quietwork.runs.persistence import Persistence
from quietwork.runs.store import RunStore

# Runs grow old one by one. Waiting a little lets one commit take many.
SWEEP_SLACK = timedelta(hours=1)


@dataclass(frozen=True, init=False)
class Retention:
    """When finished runs are hidden from lists and deleted. Either may be `"never"`."""

    archive_after: timedelta | None
    delete_after: timedelta | None
    per_schedule: int

    def __init__(
        self,
        *,
        archive_after: Duration = "7d",
        delete_after: Duration = "30d",
        per_schedule: int = 2000,
    ) -> None:
        object.__setattr__(self, "archive_after", parse_limit(archive_after, "archive_after"))
        object.__setattr__(self, "delete_after", parse_limit(delete_after, "delete_after"))
        object.__setattr__(self, "per_schedule", check_count(per_schedule, "per_schedule"))


async def keep_tidy(
    store: RunStore, retention: Retention, clock: Clock, persist: Persistence
) -> None:
    """Sweep when the oldest run comes of age, and at no other time."""
    ages = [age for age in (retention.archive_after, retention.delete_after) if age is not None]
    alarm = Alarm(clock)
    while ages:
        due = await persist(store.sweep)
        now = clock.now()
        if due is None or due > now:
            # A run that ends from now on cannot come of age any sooner than this.
            soonest = now + min(ages)
            earliest = now + min(SWEEP_SLACK, min(ages) / 10)
            await alarm.wait(until=max(min(due or soonest, soonest), earliest))
