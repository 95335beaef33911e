"""Counting an event task's lost events, and deciding when to call its `on_overflow`."""

from quietwork.clock import Clock
from quietwork.errors import pluralize
from quietwork.health import HealthWarning

# Seconds of awake time. A rescan may send the same bad event again, so the delay doubles.
FIRST_RESCAN_DELAY = 1.0
MAX_RESCAN_DELAY = 3600.0


class LostEvents:
    """One task's count of lost events, and the backoff between its rescans."""

    def __init__(self, task: str, clock: Clock, *, can_rescan: bool) -> None:
        self._task, self._clock, self._can_rescan = task, clock, can_rescan
        self.count = 0
        self.needs_rescan = False
        self._reason = ""
        self._lost_at = self._not_before = float("-inf")
        self._rescan_delay = FIRST_RESCAN_DELAY

    def add(self, count: int, reason: str) -> None:
        now = self._clock.awake()
        if now - self._lost_at > 2 * self._rescan_delay + 60:
            self._rescan_delay = FIRST_RESCAN_DELAY
        self.count, self._reason, self._lost_at = self.count + count, reason, now
        self.needs_rescan = True

    def rescan_due_in(self) -> float | None:
        if not (self.needs_rescan and self._can_rescan):
            return None
        return max(0.0, self._not_before - self._clock.awake())

    def rescanned(self, *, succeeded: bool) -> None:
        self.needs_rescan = not succeeded
        self._not_before = self._clock.awake() + self._rescan_delay
        self._rescan_delay = min(2 * self._rescan_delay, MAX_RESCAN_DELAY)

    def reopen(self) -> None:
        self.count, self._not_before = 0, float("-inf")

    def warning(self) -> HealthWarning | None:
        """Return the health warning, which lasts until a rescan and an hour without a loss."""
        is_old = self._clock.awake() - self._lost_at > MAX_RESCAN_DELAY
        if not self.count or (is_old and not self.needs_rescan):
            return None
        next_step = "Fix its task function." + " Give it an `on_overflow` that rescans." * (
            not self._can_rescan
        )
        message = f'"{self._task}" has lost {pluralize(self.count, "event")}: {self._reason}'
        return HealthWarning("events_lost", message, next_step)
