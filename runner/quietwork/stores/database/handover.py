"""Takes a store over from a background launch, for an app that is opening."""

import socket
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from quietwork.stores.database.exit_marker import ExitMarker

# Real seconds. A shutdown closes the store sooner, unless something blocks the event loop.
KILL_AFTER = 4.0


def background_fields() -> dict[str, Any]:
    """What a background launch adds to its owner file. A process id alone may be another's."""
    import psutil

    return {"background": psutil.Process().create_time()}


class Handover:
    """Call `ask` repeatedly while waiting for the lock. It blocks briefly."""

    def __init__(self, store: Path, read_owner_file: Callable[[], dict[str, Any]]) -> None:
        self._store, self._read_owner_file = store, read_owner_file
        self._owner: dict[str, Any] = {}
        self._since, self._has_asked = 0.0, False

    def ask(self) -> bool:
        """Ask a background launch to stop. Return False if the owner is not one."""
        if owner := self._read_owner_file():
            if "background" not in owner:
                return False
            if owner["pid"] != self._owner.get("pid"):
                self._since, self._has_asked = time.monotonic(), False
            self._owner = owner
        if not self._owner:
            return False
        if not self._has_asked and "handover_key" in self._owner:
            self._has_asked = True
            with suppress(OSError):
                self._send_key()
        if time.monotonic() - self._since > KILL_AFTER:
            self._kill()
        return True

    def _send_key(self) -> None:
        is_unix = isinstance(address := self._owner["address"], str)
        with socket.socket(socket.AF_UNIX if is_unix else socket.AF_INET) as connection:
            connection.settimeout(1)
            connection.connect(address if is_unix else ("127.0.0.1", address))
            connection.sendall(self._owner["handover_key"].encode())

    def _kill(self) -> None:
        import psutil

        with suppress(psutil.Error):
            process = psutil.Process(self._owner["pid"])
            is_the_owner = abs(process.create_time() - self._owner["background"]) < 2
            if is_the_owner and process != psutil.Process():
                ExitMarker(self._store).mark_terminated()
                process.kill()
