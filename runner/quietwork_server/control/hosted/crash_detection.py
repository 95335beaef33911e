"""Telling whether a host whose stream has ended has crashed."""

import time
from contextlib import suppress
from pathlib import Path

# Real seconds. A process closes its sockets a moment before it is gone.
PATIENCE = 0.5


def has_crashed(pid: int, quit_file: str) -> bool:
    """It has if it is dead, and has not made its quit file. This blocks."""
    import psutil

    deadline = time.monotonic() + PATIENCE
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
