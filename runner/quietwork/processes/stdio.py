"""A worker's standard streams. A body may print, whatever has become of the app's own."""

import os
import sys
from collections.abc import Iterable
from contextlib import suppress
from typing import Any, BinaryIO, TextIO, cast


def take_pipes() -> tuple[BinaryIO, BinaryIO]:
    """Return the pipes from and to the runner. What is printed then goes to standard error."""
    devnull = os.open(os.devnull, os.O_RDWR)  # First, or a pipe could become descriptor 2.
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
    """Drops what cannot be written, as when the app's terminal or its log's reader has gone."""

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
