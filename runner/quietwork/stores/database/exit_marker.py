"""Telling a logout, a reboot or a SIGTERM from a crash, at the next open.

While a store is open, an empty file lies beside it. `faulthandler` writes a traceback to it at a
signal, and then lets the signal do what it would have done. Unlike a handler in Python, that works
from any thread and under any GUI's loop, and changes nothing for the app.
"""

import faulthandler
import getpass
import os
import signal
import sys
from contextlib import suppress
from pathlib import Path

from quietwork.stores.database.file import sibling

# Of the open stores. A signal is written to one file, so these are hard links of each other.
_descriptors: dict[int, Path] = {}


class ExitMarker:
    """Every method blocks."""

    def __init__(self, store: Path) -> None:
        self._path = sibling(store, ".exit")
        self._descriptor: int | None = None

    def was_terminated(self) -> bool:
        """Whether the last process to have the store was ended by the system, and did not crash."""
        try:
            left = self._path.stat()
        except OSError:
            return False
        return left.st_size > 0 or left.st_mtime < _session_start()

    def arm(self) -> None:
        with suppress(OSError):  # On a full disk, any end counts as a crash.
            self._path.unlink(missing_ok=True)
            for other in [*_descriptors.values()][-1:] if sys.platform != "win32" else ():
                with suppress(OSError):  # It is on another disk, and will not hear of a signal.
                    os.link(other, self._path)
            self._descriptor = os.open(self._path, os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o600)
            _descriptors[self._descriptor] = self._path
            _write_signals_to(self._descriptor)

    def disarm(self) -> None:
        if (descriptor := self._descriptor) is not None:
            self._descriptor = None
            del _descriptors[descriptor]
            _write_signals_to([*_descriptors][-1] if _descriptors else _devnull())
            os.close(descriptor)
            with suppress(OSError):
                self._path.unlink()


def _session_start() -> float:
    """The boot. Windows sends no signal at a logout, so there it is the user's logon."""
    import psutil

    began = psutil.boot_time()
    if sys.platform == "win32":
        with suppress(Exception):
            name = getpass.getuser().lower()
            began = min(user.started for user in psutil.users() if user.name.lower() == name)
    return began


_null: list[int] = []


def _devnull() -> int:
    """To unregister would undo a handler that the app has set since."""
    if not _null:
        _null.append(os.open(os.devnull, os.O_WRONLY))
    return _null[0]


def _write_signals_to(descriptor: int) -> None:
    if sys.platform != "win32":
        for number in (signal.SIGTERM, signal.SIGHUP):
            if signal.getsignal(number) != signal.SIG_IGN:
                faulthandler.register(number, descriptor, all_threads=False, chain=True)


def _after_fork() -> None:
    """A signal to a child is not one to the app."""
    if _descriptors:
        _write_signals_to(_devnull())


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
