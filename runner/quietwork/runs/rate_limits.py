"""Rate limits. A store keeps the times of a task's last starts, as many as its limit counts."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from quietwork.checks import check_count
from quietwork.durations import MILLISECOND, format_duration, parse_positive
from quietwork.errors import InvalidInput

MAX_STARTS = 1_000_000


class Rate(NamedTuple):
    starts: int
    span: int
    """In milliseconds of wall time."""

    def window(self, wanted: int) -> range:
        """Which earlier starts decide whether `wanted` more may start. The latest start is 0."""
        return range(max(0, self.starts - wanted), self.starts)

    def allows(self, times: Sequence[int], wanted: int, now: int) -> int:
        return len(self.window(wanted)) - len(self._recent(times, now))

    def reopens(self, times: Sequence[int], wanted: int, now: int) -> int | None:
        """When the limit allows another start, supposing that all that it allows now have started.

        None if `wanted` is too few to reach the limit.
        """
        own = now if wanted >= self.starts else None
        oldest = min(self._recent(times, now), default=own)
        return None if oldest is None else oldest + self.span

    def __str__(self) -> str:
        return f"{self.starts}/{format_duration(MILLISECOND * self.span)}"

    def _recent(self, times: Sequence[int], now: int) -> list[int]:
        return [at for at in times if at > now - self.span]


def parse_rate(value: object) -> Rate:
    if not isinstance(value, str) or not (parts := re.fullmatch(r" *([0-9]{1,9}) */ *(.+)", value)):
        raise InvalidInput(f'rate_limit: {value!r} is not a rate. Try "10/1m" or "100/day".')
    starts = check_count(int(parts[1]), "rate_limit", most=MAX_STARTS)
    span = f"1{parts[2]}" if parts[2].strip().isalpha() else parts[2]
    return Rate(starts, parse_positive(span, "rate_limit") // MILLISECOND)
