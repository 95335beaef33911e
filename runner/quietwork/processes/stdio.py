"""A worker's standard streams, set up so that printing works even if the app's are closed."""

import os
import sys
from collections.abc import Iterable
from contextlib import suppress
from typing import Any, BinaryIO, TextIO, cast


def take_pipes() -> tuple[BinaryIO, BinaryIO]:
    """Return the pipes from and to the runner, and redirect standard output to standard error."""
    # Opened first, or one of the pipes could become descriptor 2.
    devnull = os.open(os.devnull, os.O_RDWR)
    pipes = open(os.dup(0), "rb"), open(os.dup(1), "wb")  # noqa: SIM115
    os.dup2(devnull, 0)
    try:
        os.dup2(2, 1)
    except OSError:  # An app with a window may have no standard error.
        os.dup2(devnull, 1)
    # Unlike standard output, this escapes a character that its encoding lacks.
    errors = sys.stderr or open(devnull, "w", errors="backslashreplace")  # noqa: SIM115
    sys.stdout = sys.stderr = cast("TextIO", _BestEffortStream(errors))
    return pipes


class _BestEffortStream:
    """A stream that ignores write errors, such as those after the app's terminal has closed."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        with suppress(OSError):
            self._stream.write(text)
        return len(text)

    def writelines(self, lines: Iterable[str]) -> None:
        self.write("".join(lines))

    def flush(self) -> None:
        with suppress(OSError):
            self._stream.flush()
