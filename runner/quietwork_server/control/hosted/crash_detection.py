"""Detects whether a host crashed, after its stream has ended."""

import time
from contextlib import suppress
from pathlib import Path

# Seconds of real time to wait, because a process closes its sockets just before it exits.
EXIT_TIMEOUT = 0.5


def has_crashed(pid: int, quit_file: str) -> bool:
    """Whether the host has exited without creating its quit file. This call blocks."""
    import psutil

    deadline = time.monotonic() + EXIT_TIMEOUT
    with suppress(psutil.NoSuchProcess):
        while psutil.Process(pid).status() != psutil.STATUS_ZOMBIE:
            if time.monotonic() > deadline:
                _remove(quit_file)
                return False
            time.sleep(0.01)
    return not _remove(quit_file)


def _remove(quit_file: str) -> bool:
    with suppress(OSError):
        if quit_file.endswith(".quit"):
            Path(quit_file).unlink()
            return True
    return False
