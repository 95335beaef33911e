"""Whether a failed attempt gets another, and when."""

import random
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import timedelta
from typing import TypeAlias

from quietwork.checks import check_count
from quietwork.durations import Duration, parse_duration
from quietwork.errors import (
    ExecutionFailed,
    InvalidInput,
    RunFailed,
    TransientError,
    Unfit,
    message_of,
    sole_error,
)

FIRST_DELAY = timedelta(seconds=1)
LONGEST_DELAY = timedelta(minutes=5)
JITTER = 0.1

_TRANSIENT = re.compile(
    r"\b(rate[ _-]?limit(s|ed)?|too many requests|timeouts?|timed[ -]out|e?(conn)?reset"
    r"|etimedout|overload(ed)?)\b"
    # A status code stands alone: not in 1.503, 4,429 or a file called 504.md.
    r"|(?<![\w.,/-])(429|50[234])(?![\w/-]|[.,]\w)",
    re.IGNORECASE,
)

Matcher: TypeAlias = (
    type[BaseException] | tuple[type[BaseException], ...] | Callable[[BaseException], bool]
)


class RetryAfter(ExecutionFailed, TransientError):
    """The other side has said how long to wait. With no wait, the task's own delays hold."""

    def __init__(self, message: str, seconds: float) -> None:
        super().__init__(message)
        self.delay = timedelta(seconds=seconds)


def is_transient(error: BaseException) -> bool:
    if isinstance(error, BaseExceptionGroup):
        return all(map(is_transient, error.exceptions))
    if isinstance(error, RunFailed):  # That run has had its own retries.
        return False
    if isinstance(error, TransientError | ConnectionError | TimeoutError):
        return True
    # HTTP clients have connection errors of their own, which derive from no built-in one.
    if any(
        kind.__name__.endswith(("ConnectError", "ConnectionError")) for kind in type(error).__mro__
    ):
        return True
    return bool(_TRANSIENT.search(message_of(error)))


@dataclass(frozen=True, init=False)
class Retry:
    """How many attempts a run gets, which failures earn one, and the delays between them.

    `on` is an exception class, several of them, or a predicate. Without `delays`, the wait is
    1 s, doubling to 5 min, ±10%. With them, it is each in turn, and the last one repeats.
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


def delay_after(retry: Retry, attempt: int, error: BaseException) -> timedelta | None:
    """The wait before the next attempt, or None if this failure is final."""
    if isinstance(sole_error(error), Unfit):
        return None
    if attempt >= retry.attempts or not _matches(retry.on, error):
        return None
    if isinstance(error, RetryAfter) and error.delay:
        return error.delay
    if retry.delays:
        return retry.delays[min(attempt, len(retry.delays)) - 1]
    delay: timedelta = min(FIRST_DELAY * 2 ** min(attempt - 1, 20), LONGEST_DELAY)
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
    except Exception:  # The host's predicate is broken: the run's own error is what to record.
        return False
