"""A step's own retries and time limit, as `run.using` gives them."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from datetime import timedelta
from typing import NamedTuple

from quietwork.clock import EPSILON, Clock, Timer
from quietwork.durations import format_duration
from quietwork.retry import Retry


class StepOptions(NamedTuple):
    retry: Retry | None = None
    timeout: timedelta | None = None


@asynccontextmanager
async def time_limit(clock: Clock, limit: timedelta, step: str) -> AsyncIterator[None]:
    """As `asyncio.timeout`, but in awake time on the runner's clock."""
    deadline = clock.awake() + limit.total_seconds()
    timer: Timer

    def check() -> None:
        nonlocal timer
        if (left := deadline - clock.awake()) > EPSILON:
            timer = clock.call_later(left, check)
        else:
            scope.reschedule(0)

    timer = clock.call_later(limit.total_seconds(), check)
    try:
        async with asyncio.timeout(None) as scope:
            yield
    except TimeoutError:
        if not scope.expired():
            raise
        raise TimeoutError(f'step "{step}" took longer than {format_duration(limit)}') from None
    finally:
        timer.cancel()
