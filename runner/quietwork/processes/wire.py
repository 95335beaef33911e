"""What passes between a runner and its worker, as pickles over the worker's own pipes.

To the worker: ("call", Order), ("answer", number, value, Raised) and ("stop",).
From it: ("hello", pid), ("begun",), ("record", Record), ("ask", number, method, arguments),
("forget", number) and ("ended", result, Raised).
"""

import pickle
import sys
import traceback
from collections.abc import Iterator
from contextlib import suppress
from functools import reduce
from typing import IO, Any, NamedTuple

from quietwork.errors import message_of
from quietwork.processes.naming import Address
from quietwork.runs.model import Run


class Order(NamedTuple):
    address: Address
    path: list[str]
    argv: list[str]
    run: Run
    arguments: str


class Raised(NamedTuple):
    """An error, in a form that arrives even if its pickle does not."""

    pickled: bytes
    classes: list[tuple[str, str]]
    message: str
    trace: str

    @classmethod
    def of(cls, error: BaseException) -> "Raised":
        pickled = b""
        with suppress(Exception):
            pickled = pickle.dumps(error)
        classes = [(kind.__module__, kind.__qualname__) for kind in type(error).__mro__]
        return cls(pickled, classes, message_of(error), "".join(traceback.format_exception(error)))

    def error(self) -> BaseException:
        error = self._unpickled() or self._lookalike()
        error.__cause__ = Exception(f"In the other process:\n{self.trace}")
        return error

    def _unpickled(self) -> BaseException | None:
        with suppress(Exception):
            error: BaseException = pickle.loads(self.pickled)
            return error if message_of(error) == self.message else None
        return None

    def _lookalike(self) -> BaseException:
        """Of the nearest class that is known here, so that `Retry(on=…)` still matches."""
        name, message = self.classes[0][1].rpartition(".")[2], self.message
        for module, qualified in self.classes:
            with suppress(Exception):
                base: Any = reduce(getattr, qualified.split("."), sys.modules[module])
                kind: Any = type(name, (base,), {"__str__": lambda _: message})
                if isinstance(error := kind.__new__(kind), BaseException):
                    return error
        return Exception(message)


def messages_from(pipe: IO[bytes]) -> Iterator[tuple[Any, ...]]:
    """Until it closes."""
    with suppress(EOFError, OSError, pickle.UnpicklingError):
        while True:
            yield pickle.load(pipe)
