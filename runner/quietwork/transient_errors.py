"""Recognizing transient failures, and reading the retry delay that a server asked for.

Only the type, `errno` and status code of an exception and its causes are considered. The message is
ignored, because it may contain the user's own text.
"""

import asyncio
import errno
import socket
import traceback
from collections.abc import Iterator
from contextlib import suppress
from datetime import datetime, timedelta

from quietwork.durations import Duration, parse_duration
from quietwork.errors import ExecutionFailed, MessageTimeout, RunFailed, TaskTimeout, TransientError

MAX_RETRY_AFTER = timedelta(days=1)
MAX_CAUSES = 20

_STATUSES = {408, 429, 502, 503, 504, 529}
_ERRNOS = {errno.ENETDOWN, errno.ENETUNREACH, errno.ENETRESET, errno.EHOSTDOWN, errno.EHOSTUNREACH}
_ERRNOS |= {errno.ECONNREFUSED, errno.ECONNRESET, errno.ECONNABORTED, errno.ETIMEDOUT}
_GRPC_CODES = {"UNAVAILABLE", "DEADLINE_EXCEEDED", "RESOURCE_EXHAUSTED"}
# Client libraries define errors that derive from no built-in one. They are matched by name, because
# the libraries may not be installed.
_CLASS_NAMES = (
    *("ConnectError", "ConnectionError", "NetworkError", "RemoteProtocolError", "IncompleteRead"),
    *("ChunkedEncodingError", "SSLEOFError", "RateLimitError"),
    *("Timeout", "TimeoutError", "TimeoutException", "TimeoutExpired"),
)


class RetryAfter(ExecutionFailed, TransientError):
    """Raise this to be retried after `seconds`. With zero, the task's own retry delays apply."""

    def __init__(self, message: str, seconds: Duration) -> None:
        super().__init__(message)
        self.delay = parse_duration(seconds, "seconds")


def is_transient(error: BaseException) -> bool:
    for each in _with_causes(error):
        if isinstance(each, BaseExceptionGroup):
            return all(map(is_transient, each.exceptions))
        # The run that failed has already used its own retries.
        if isinstance(each, RunFailed | TaskTimeout | MessageTimeout):
            return False
        if isinstance(each, TransientError | ConnectionError | TimeoutError | socket.gaierror):
            return True
        if (status := _status_of(each)) is not None:
            return status in _STATUSES
        if isinstance(each, OSError) and (each.errno in _ERRNOS or _is_failed_connect(each)):
            return True
        if any(kind.__name__.endswith(_CLASS_NAMES) for kind in type(each).__mro__):
            return True
        if _attribute(each, "sqlite_errorname") in ("SQLITE_BUSY", "SQLITE_LOCKED"):
            return True
        if any(kind.__name__ == "RpcError" for kind in type(each).__mro__):
            with suppress(Exception):
                return each.code().name in _GRPC_CODES  # type: ignore[attr-defined]
    return False


def requested_delay(error: BaseException, now: datetime) -> timedelta | None:
    """Return the delay from a `RetryAfter`, or from the response's `Retry-After` header."""
    for each in _with_causes(error):
        if isinstance(each, BaseExceptionGroup):
            return max(
                filter(None, (requested_delay(it, now) for it in each.exceptions)), default=None
            )
        if isinstance(each, RetryAfter):
            return each.delay or None
        for holder in (each, _attribute(each, "response")):
            with suppress(Exception):  # The header is missing or unreadable.
                headers = holder.headers  # type: ignore[attr-defined]
                return retry_after(headers.get("Retry-After") or headers["retry-after"], now)
    return None


def retry_after(header: str, now: datetime) -> timedelta | None:
    """Parse a `Retry-After` header, in seconds or as a date. Raise `ValueError` otherwise."""
    from email.utils import parsedate_to_datetime

    try:
        seconds = parse_duration(header).total_seconds()
    except ValueError:
        seconds = parsedate_to_datetime(header).timestamp() - now.timestamp()
    return timedelta(seconds=max(0, min(seconds, MAX_RETRY_AFTER.total_seconds()))) or None


def _with_causes(error: BaseException) -> Iterator[BaseException]:
    """Yield the error and its chain of causes. urllib stores the cause in `reason`."""
    for _ in range(MAX_CAUSES):
        yield error
        if not isinstance(cause := error.__cause__ or _attribute(error, "reason"), BaseException):
            return
        error = cause


def _is_failed_connect(error: OSError) -> bool:
    """Detect asyncio's error for "every address of the host failed", which has no `errno`."""
    frames = [frame.f_code for frame, _ in traceback.walk_tb(error.__traceback__)]
    return error.errno is None and frames[-1:] == [asyncio.BaseEventLoop.create_connection.__code__]


def _status_of(error: BaseException) -> int | None:
    for holder in (error, _attribute(error, "response")):
        for name in ("status_code", "status", "code"):
            status = _attribute(holder, name)
            if isinstance(error, Exception) and isinstance(status, int) and 400 <= status < 600:
                return status
    return None


def _attribute(value: object, name: str) -> object:
    with suppress(Exception):  # The attribute may be a property that raises.
        return getattr(value, name)
    return None
