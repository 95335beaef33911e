"""Every error that Quietwork raises on purpose. Each asks its caller for something different."""

import difflib
from collections.abc import Iterable
from typing import Any

MAX_ERROR_LENGTH = 2000


class QuietworkError(Exception):
    """The base class. Its message is fit to show to a user."""


class InvalidInput(QuietworkError, ValueError):
    """The call was refused, and nothing was stored. The message names the field."""


class NotFound(QuietworkError, LookupError):
    """Nothing has that name or id."""


class LimitReached(QuietworkError):
    """The call would pass a limit. It may succeed once other work has ended."""


class NotRunning(QuietworkError):
    """The runner has not started, or has shut down."""


class AlreadyOpen(QuietworkError):
    """Another runner owns this database or workspace."""


class StorageError(QuietworkError):
    """The store cannot be read or written. What it holds is left as it was."""


class ChannelFull(QuietworkError):
    """The event was refused, and counted in `dropped`."""


class ChannelClosed(QuietworkError):
    """The event task was removed, or its runner has shut down."""


class ExecutionFailed(QuietworkError):
    """A task function raised, or the sidecar did not take a trigger."""


class RunFailed(ExecutionFailed):
    """A run whose result was asked for has ended without one. `run` is its record."""

    def __init__(self, message: str, run: Any = None) -> None:
        super().__init__(message)
        self.run = run


class NotStorable(InvalidInput):
    """A value cannot be stored or restored, or a call could not be replayed. No retry helps."""


class TaskTimeout(QuietworkError):
    """A task function exceeded its `timeout` or its `idle_timeout`."""

    def __init__(self, duration_ms: int, message: str | None = None) -> None:
        super().__init__(message or f"stopped after {duration_ms} ms")
        self.duration_ms = duration_ms


class MessageTimeout(TimeoutError):
    """`run.receive` got no message in time. Unlike other timeouts, this is not transient."""


class TransientError(Exception):
    """Raise this from a task function to have the run retried."""


def unwrap_group(error: BaseException) -> BaseException:
    """The error itself, if task groups have only wrapped it in groups of one."""
    while isinstance(error, BaseExceptionGroup) and len(error.exceptions) == 1:
        error = error.exceptions[0]
    return error


def describe_failure(error: BaseException) -> str:
    """A failure as health and the run's record show it."""
    error = unwrap_group(error)
    if isinstance(error, TaskTimeout):
        text = f"TaskTimeout: {error}"
    elif isinstance(error, ExecutionFailed):
        text = f"ExecutionFailed: {error}"
    else:
        name = (InvalidInput if isinstance(error, NotStorable) else type(error)).__name__
        text = f"ExecutionFailed: {name}: {message_of(error)[:MAX_ERROR_LENGTH]}".removesuffix(": ")
    return escape_surrogates(text[:MAX_ERROR_LENGTH])


def for_log(error: BaseException) -> BaseException:
    """The error to log. If it or a cause has a huge message, a shorter one takes its place."""
    chain: list[BaseException] = [error]
    while len(chain) < 20 and (cause := chain[-1].__cause__ or chain[-1].__context__):
        chain.append(cause)
    chain += getattr(error, "exceptions", ()) if isinstance(error, BaseExceptionGroup) else ()
    if all(len(message_of(each)) <= 10 * MAX_ERROR_LENGTH for each in chain):
        return error
    return ExecutionFailed(describe_failure(error)).with_traceback(error.__traceback__)


def message_of(error: BaseException) -> str:
    try:
        return str(error)
    except Exception:  # A broken __str__ must not crash the supervisor.
        return ""


def escape_surrogates(text: str) -> str:
    """The text with lone surrogates spelled out, since neither SQLite nor protobuf takes them."""
    return text if text.isascii() else text.encode("utf-8", "backslashreplace").decode()


def unknown_name(kind: str, name: str, known: Iterable[str]) -> str:
    """Say that a name is unknown, and offer the nearest one."""
    names = sorted(known)
    if close := difflib.get_close_matches(name, names, n=1):
        return f'no {kind} "{name}". Did you mean "{close[0]}"?'
    if 0 < len(names) <= 12:
        return f'no {kind} "{name}". Choose from: {", ".join(names)}.'
    return f'no {kind} "{name}".'


def pluralize(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"
