"""Retry policy: whether a failed attempt is retried, and after what delay."""

import random
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import TypeAlias

from quietwork.checks import check_count
from quietwork.durations import Duration, parse_duration
from quietwork.errors import InvalidInput, NotStorable, unwrap_group
from quietwork.transient_errors import is_transient, requested_delay

FIRST_DELAY = timedelta(seconds=1)
MAX_DELAY = timedelta(minutes=5)
JITTER = 0.1

Matcher: TypeAlias = (
    type[BaseException] | tuple[type[BaseException], ...] | Callable[[BaseException], bool]
)


@dataclass(frozen=True, init=False)
class Retry:
    """How many attempts a run gets, which failures are retried, and the delays between attempts.

    `on` is an exception class, several of them, or a predicate. Without `delays`, the delay starts
    at 1 s and doubles up to 5 min, with ±10% jitter. With `delays`, each is used in turn and the
    last one repeats.
    """

    attempts: int
    on: Matcher
    delays: tuple[timedelta, ...]

    def __init__(
        self,
        attempts: int | None = None,
        *,
        on: Matcher | list[type[BaseException]] = Exception,
        delays: Sequence[Duration] = (),
    ) -> None:
        if isinstance(delays, str) or not isinstance(delays, Sequence):
            raise InvalidInput(f"delays: expected a list of durations, got {delays!r}")
        if attempts is None:
            attempts = len(delays) + 1 if delays else 3
        if isinstance(on, list | type):
            on = tuple(on) if isinstance(on, list) else (on,)
        if not (all(map(_is_exception_class, on)) if isinstance(on, tuple) else callable(on)):
            raise InvalidInput(f"on: expected exception classes or a predicate, got {on!r}")
        object.__setattr__(self, "attempts", check_count(attempts, "attempts"))
        object.__setattr__(self, "on", on)
        object.__setattr__(self, "delays", tuple(parse_duration(d, "delays") for d in delays))


DEFAULT_RETRY = Retry(on=is_transient)


def check_retry(retry: object) -> Retry:
    if not isinstance(retry, Retry | None):
        raise InvalidInput(f"retry: expected Retry(…), such as Retry(attempts=3), got {retry!r}")
    return retry or DEFAULT_RETRY


def delay_after(
    retry: Retry, attempt: int, error: BaseException, now: datetime
) -> timedelta | None:
    """The wait before the next attempt, or None if this failure is final."""
    if isinstance(unwrap_group(error), NotStorable):
        return None
    if attempt >= retry.attempts or not _matches(retry.on, error):
        return None
    if requested := requested_delay(error, now):
        return requested
    if retry.delays:
        return retry.delays[min(attempt, len(retry.delays)) - 1]
    delay: timedelta = min(FIRST_DELAY * 2 ** min(attempt - 1, 20), MAX_DELAY)
    return delay * random.uniform(1 - JITTER, 1 + JITTER)


def _is_exception_class(value: object) -> bool:
    return isinstance(value, type) and issubclass(value, BaseException)


def _matches(on: Matcher, error: BaseException) -> bool:
    if isinstance(on, tuple):
        if isinstance(error, BaseExceptionGroup) and not isinstance(error, on):
            return all(_matches(on, inner) for inner in error.exceptions)
        return isinstance(error, on)
    try:
        return bool(on(error))
    except Exception:  # The app's predicate raised. Record the run's own error, not this one.
        return False
