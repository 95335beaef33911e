"""How long finished runs are kept."""

from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import partial

from quietwork.calling.waker import Waker
from quietwork.checks import check_count
from quietwork.clock import Clock, JumpDetector
from quietwork.durations import Duration, parse_limit
from quietwork.runs.storage_retry import StorageRetry
from quietwork.runs.store import RunStore

# Runs expire one by one. Waiting a little lets one commit prune many.
SWEEP_SLACK = timedelta(hours=1)
TRUSTED_AFTER = timedelta(days=1)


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


class TrustedTime:
    """The time to delete by. A clock that has jumped forward may be wrong, and may come back.

    A jump, or a gap between launches, counts once the clock has then gone on for a day: a day awake
    with no other jump, or a day since a run that ended after it. One that is short beside the
    ages of retention, as a night asleep is, counts at once.
    """

    def __init__(self, clock: Clock, retention: Retention) -> None:
        ages = filter(None, (retention.archive_after, retention.delete_after))
        self._clock, self._harmless = clock, min([TRUSTED_AFTER, *(age / 10 for age in ages)])
        self.reopen()

    def reopen(self) -> None:
        self._jumps, self._steady_since = JumpDetector(self._clock), self._clock.awake()
        self._known: tuple[datetime, float] | None = None

    async def now(self, store: RunStore) -> datetime:
        ended = await store.latest_end(self._clock.now() - TRUSTED_AFTER)
        now, awake = self._clock.now(), self._clock.awake()
        if self._jumps.jumped():
            self._steady_since = awake
        if self._known is None:
            trusted = ended or now
        else:
            trusted = self._known[0] + timedelta(seconds=awake - self._known[1])
            trusted = min(max(trusted, ended or trusted), now)
        is_steady = awake - self._steady_since >= TRUSTED_AFTER.total_seconds()
        if is_steady or now - trusted <= self._harmless:
            trusted = now
        self._known = trusted, awake
        return trusted


async def prune_old_runs(
    store: RunStore,
    retention: Retention,
    clock: Clock,
    time: TrustedTime,
    retry_storage: StorageRetry,
) -> None:
    """Archive and delete old runs. It wakes when the oldest run expires, and at no other time."""
    ages = [age for age in (retention.archive_after, retention.delete_after) if age is not None]
    waker = Waker(clock)
    while ages:
        trusted = await retry_storage(partial(time.now, store))
        lag, due = clock.now() - trusted, await retry_storage(partial(store.sweep, trusted))
        if due is None or due > trusted:
            # A run that ends from now on cannot expire any sooner than this.
            soonest = trusted + min(*ages, TRUSTED_AFTER if lag > SWEEP_SLACK else min(ages))
            earliest = trusted + min(SWEEP_SLACK, min(ages) / 10)
            await waker.wait(until=max(min(due or soonest, soonest), earliest) + lag)
