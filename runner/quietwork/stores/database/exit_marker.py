"""Detecting, at the next open, whether the app crashed or was ended by the system.

A logout, a reboot and a SIGTERM do not count as crashes. While a store is open, an empty file
exists beside it. On a signal, `faulthandler` writes a traceback to that file and then lets the
signal take its usual effect. Unlike a Python signal handler, this works from any thread and under
any GUI's event loop, and changes nothing for the app.
"""

import faulthandler
import getpass
import os
import signal
import sys
from contextlib import suppress
from pathlib import Path

from quietwork.stores.database.file import sibling

# The marker files of the open stores. `faulthandler` writes to one file only, so they are all hard
# links to the same file.
_descriptors: dict[int, Path] = {}


class ExitMarker:
    """The `.exit` file of one store. Every method blocks."""

    def __init__(self, store: Path) -> None:
        self._path = sibling(store, ".exit")
        self._descriptor: int | None = None

    def was_terminated(self) -> bool:
        """Whether the store's previous process was ended by the system, as opposed to crashing."""
        try:
            left = self._path.stat()
        except OSError:
            return False
        return left.st_size > 0 or left.st_mtime < _session_start()

    def mark_terminated(self) -> None:
        """For another process that is about to kill the store's own."""
        with suppress(OSError), self._path.open("a") as file:
            file.write("Killed, so that the app could open.\n")

    def arm(self) -> None:
        with suppress(OSError):  # On a full disk, any end counts as a crash.
            self._path.unlink(missing_ok=True)
            for other in [*_descriptors.values()][-1:] if sys.platform != "win32" else ():
                # The stores are on different disks, so only one records a signal.
                with suppress(OSError):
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
    """Return the boot time. On Windows, which sends no signal at logout, the logon time."""
    import psutil

    began = psutil.boot_time()
    if sys.platform == "win32":
        with suppress(Exception):
            name = getpass.getuser().lower()
            began = min(user.started for user in psutil.users() if user.name.lower() == name)
    return began


_null: list[int] = []


def _devnull() -> int:
    """Return a descriptor to which signals are written when no store is open.

    Unregistering `faulthandler` instead would remove any handler that the app has set since.
    """
    if not _null:
        _null.append(os.open(os.devnull, os.O_WRONLY))
    return _null[0]


def _write_signals_to(descriptor: int) -> None:
    if sys.platform != "win32":
        for number in (signal.SIGTERM, signal.SIGHUP):
            if signal.getsignal(number) != signal.SIG_IGN:
                faulthandler.register(number, descriptor, all_threads=False, chain=True)


def _after_fork() -> None:
    """Stop recording signals in a forked child, as they say nothing about the app."""
    if _descriptors:
        _write_signals_to(_devnull())


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
