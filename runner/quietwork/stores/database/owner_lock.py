"""Who has the file: a runner, for as long as it is open, or `connect`, for a moment.

Only one process ever writes, as SQLite before 3.51.3 has a rare race between writing connections.
A runner leaves a plate beside the file, which says that it is no visitor and how to reach it.
"""

import json
import os
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from quietwork.errors import AlreadyOpen
from quietwork.stores.database.file import beside
from quietwork.stores.database.file_lock import ExclusiveLock

# Real seconds for which a runner waits for visitors, and looks twice at another's plate.
PATIENCE = 10.0
SECOND_LOOK = 0.05


class OwnerLock(ExclusiveLock):
    """Every method blocks."""

    def __init__(self, path: Path, *, visiting: bool) -> None:
        super().__init__(beside(path, ".lock"), what=str(path))
        self.file, self._plate, self._visiting = path, beside(path, ".door"), visiting

    def take(self) -> None:
        began = time.monotonic()
        while True:
            try:
                super().take()
                break
            except AlreadyOpen:
                waited = time.monotonic() - began
                if self._visiting or waited > (SECOND_LOOK if self._is_let() else PATIENCE):
                    raise
            time.sleep(0.002)
        if self._visiting:
            self._clear()
        else:
            self.show()

    def release(self) -> None:
        if self._lock is not None:
            self._clear()
        super().release()

    def show(self, **more: Any) -> None:
        """On a full disk there is no plate, and the runner works all the same."""
        flags = os.O_WRONLY | os.O_CREAT | os.O_TRUNC
        with suppress(OSError), open(os.open(self._plate, flags, 0o600), "w") as plate:
            json.dump({"pid": os.getpid(), **more}, plate)

    def plate(self) -> dict[str, Any]:
        with suppress(OSError, ValueError, TypeError):
            return dict(json.loads(self._plate.read_bytes()))
        return {}

    def _is_let(self) -> bool:
        import psutil

        return isinstance(pid := self.plate().get("pid"), int) and psutil.pid_exists(pid)

    def _clear(self) -> None:
        with suppress(OSError):
            os.truncate(self._plate, 0)  # Windows deletes no file that is being read.
            self._plate.unlink()
