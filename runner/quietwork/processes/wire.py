"""What passes between a runner and its worker, as pickles over the worker's own pipes.

To the worker: ("call", Order), ("answer", number, value, Raised), ("reply", Reply, is stopped) and
("stop",). From it: ("hello", pid), ("begun",), ("record", Record), ("journal", method, arguments),
("ask", number, method, arguments), ("forget", number) and ("ended", result, Raised).
"""

import pickle
import traceback
from collections.abc import Iterator
from contextlib import suppress
from typing import IO, Any, NamedTuple

from quietwork.errors import for_log
from quietwork.processes.naming import Address
from quietwork.runs.model import Run
from quietwork.values.classes import class_named, name_of
from quietwork.values.exceptions import (
    LONGEST_MESSAGE,
    NotRestorable,
    exception_data,
    exception_from,
)


class Order(NamedTuple):
    address: Address
    path: list[str]
    argv: list[str]
    run: Run
    arguments: str


class Raised(NamedTuple):
    """An error, in a form that arrives even if its pickle does not."""

    pickled: bytes
    data: dict[str, Any]
    classes: list[str]
    """Its own, and then its bases."""
    trace: str

    @classmethod
    def of(cls, error: BaseException) -> "Raised":
        pickled = b""
        with suppress(Exception):
            pickled = pickle.dumps(error) if for_log(error) is error else b""
        classes = [name_of(kind) for kind in type(error).__mro__]
        trace = "".join(traceback.format_exception(for_log(error)))[-LONGEST_MESSAGE:]
        return cls(pickled, exception_data(error), classes, trace)

    def error(self) -> BaseException:
        error = self._rebuilt()
        with suppress(Exception):  # A pickle has the attributes that JSON cannot hold.
            vars(error).update(vars(pickle.loads(self.pickled)))
        vars(error)["__notes__"] = [f"In the other process:\n{self.trace}"]  # It may be frozen.
        return error

    def _rebuilt(self) -> BaseException:
        """Of the nearest class that is known here, so that `Retry(on=…)` still matches."""
        for name in filter(class_named, self.classes):
            with suppress(NotRestorable):
                return exception_from(self.data | {"class": name})
        return Exception(self.data["message"])


def messages_from(pipe: IO[bytes]) -> Iterator[tuple[Any, ...]]:
    """Until it closes."""
    with suppress(EOFError, OSError, pickle.UnpicklingError):
        while True:
            yield pickle.load(pipe)
