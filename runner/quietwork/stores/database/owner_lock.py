"""The lock on a store's file. A runner holds it while open, and `connect` only briefly.

Only one process ever writes, as SQLite before 3.51.3 has a rare race between writing connections. A
runner also writes an owner file (`.door`), which shows that the holder is a runner and says how to
reach it.
"""

import json
import os
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from quietwork.errors import AlreadyOpen
from quietwork.stores.database.file import sibling
from quietwork.stores.database.file_lock import ExclusiveLock
from quietwork.stores.database.handover import Handover, background_fields

# Real seconds for which a runner waits for the lock if a client holds it, and if a runner does.
CLIENT_WAIT = 10.0
RUNNER_WAIT = 0.05


class OwnerLock(ExclusiveLock):
    """The store's lock together with its owner file. Every method blocks."""

    def __init__(self, path: Path, *, client_only: bool) -> None:
        super().__init__(sibling(path, ".lock"), what=str(path))
        self.file, self._owner_file, self._client_only = path, sibling(path, ".door"), client_only
        self.is_background = False
        """If so, the runner gives way to any other, and asks none to give way."""

    def take(self) -> None:
        began, handover = time.monotonic(), self.handover()
        while True:
            try:
                super().take()
                break
            except AlreadyOpen:
                if self._client_only:
                    raise
                is_leaving = not self.is_background and handover.ask()
                limit = CLIENT_WAIT if is_leaving or not self._is_held_by_runner() else RUNNER_WAIT
                if time.monotonic() - began > limit:
                    raise AlreadyOpen(
                        f"{self.file} is already open elsewhere. From a second process, use"
                        " `quietwork.connect`."
                    ) from None
            time.sleep(0.002)
        if self._client_only:
            self._clear()
        else:
            self.write_owner_file()

    def handover(self) -> Handover:
        return Handover(self.file, self.read_owner_file)

    def release(self) -> None:
        if self._lock is not None:
            self._clear()
        super().release()

    def write_owner_file(self, **more: Any) -> None:
        """Write the owner file.

        A failure, as on a full disk, is ignored: the runner still works.
        """
        more |= background_fields() if self.is_background else {}
        flags = os.O_WRONLY | os.O_CREAT | os.O_TRUNC
        with suppress(OSError), open(os.open(self._owner_file, flags, 0o600), "w") as file:
            json.dump({"pid": os.getpid(), **more}, file)

    def update_owner_file(self) -> None:
        if self._lock is not None:
            self.write_owner_file(**self.read_owner_file())

    def read_owner_file(self) -> dict[str, Any]:
        with suppress(OSError, ValueError, TypeError):
            return dict(json.loads(self._owner_file.read_bytes()))
        return {}

    def _is_held_by_runner(self) -> bool:
        import psutil

        return isinstance(pid := self.read_owner_file().get("pid"), int) and psutil.pid_exists(pid)

    def _clear(self) -> None:
        with suppress(OSError):
            os.truncate(self._owner_file, 0)  # Windows cannot delete a file that is being read.
            self._owner_file.unlink()
