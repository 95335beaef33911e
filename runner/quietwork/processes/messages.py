"""The messages between a runner and a worker process, sent as pickles over pipes.

To the worker: ("call", CallRequest), ("answer", number, value, PackedException),
("reply", Reply, is stopped) and ("stop",).

From the worker: ("hello", pid), ("begun",), ("record", Record), ("journal", method, arguments),
("ask", number, method, arguments), ("forget", number) and ("ended", result, PackedException).
"""

import io
import pickle
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from types import TracebackType
from typing import IO, Any, NamedTuple

from tblib import Traceback, pickling_support

from quietwork.errors import for_log
from quietwork.processes.importing import Address
from quietwork.runs.model import Run
from quietwork.values.classes import class_named, name_of
from quietwork.values.exceptions import (
    NotRestorable,
    exception_data,
    exception_from,
)

# tblib's dictionaries nest once for each frame, and a `RecursionError` has a thousand frames.
MAX_FRAMES = 100


class CallRequest(NamedTuple):
    """Asks a worker to execute one attempt of a run."""

    address: Address
    path: list[str]
    argv: list[str]
    run: Run
    arguments: str


class _ExceptionPickler(pickle.Pickler):
    """Keeps tracebacks and causes. tblib's `install` would change pickling for the whole app."""

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, BaseException):
            return pickling_support.pickle_exception(value)
        if isinstance(value, TracebackType):
            return pickling_support.pickle_traceback(value)
        return NotImplemented


class PackedException(NamedTuple):
    """An exception, in a form that reaches the other process even if it cannot be pickled."""

    pickled: bytes
    data: dict[str, Any]
    classes: list[str]
    """The names of the exception's class and of its base classes."""
    traceback: dict[str, Any] | None

    @classmethod
    def of(cls, error: BaseException) -> "PackedException":
        pickled, traceback = io.BytesIO(), None
        with suppress(Exception):
            if for_log(error) is error:  # An exception with a huge message is not pickled.
                _ExceptionPickler(pickled).dump(error)
        if error.__traceback__ is not None:
            traceback = _innermost_frames(error.__traceback__).to_dict()
        classes = [name_of(kind) for kind in type(error).__mro__]
        return cls(pickled.getvalue(), exception_data(error), classes, traceback)

    def error(self) -> BaseException:
        error = self._rebuilt()
        with suppress(Exception):  # The pickle has what JSON cannot hold.
            original = pickle.loads(self.pickled)
            vars(error).update(vars(original))
            for name in ("__cause__", "__context__", "__suppress_context__"):
                # It may be a frozen dataclass.
                object.__setattr__(error, name, getattr(original, name))
        if self.traceback is not None:
            return error.with_traceback(Traceback.from_dict(self.traceback).as_traceback())
        return error

    def _rebuilt(self) -> BaseException:
        """Rebuild the exception as the nearest importable class, so that `Retry(on=…)` matches."""
        for name in filter(class_named, self.classes):
            with suppress(NotRestorable):
                return exception_from(self.data | {"class": name})
        return Exception(self.data["message"])


def _innermost_frames(traceback: TracebackType) -> Traceback:
    frames = deque([traceback], maxlen=MAX_FRAMES)
    while frames[-1].tb_next is not None:
        frames.append(frames[-1].tb_next)
    return Traceback(frames[0])


def messages_from(pipe: IO[bytes]) -> Iterator[tuple[Any, ...]]:
    """Yield messages until the pipe closes."""
    with suppress(EOFError, OSError, pickle.UnpicklingError):
        while True:
            yield pickle.load(pipe)
