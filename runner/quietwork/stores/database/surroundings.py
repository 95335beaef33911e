"""What SQLite does not notice of an open file: its replacement, and a disk that is filling."""

import shutil
import sqlite3
import sys
from contextlib import suppress
from pathlib import Path

from quietwork.errors import StorageError
from quietwork.stores.database.file import beside

PAGE = 4096
# Pages of the write-ahead log. It is folded into the file before it takes an eighth of the room.
LONGEST_LOG, SHORTEST_LOG = 1000, 8
COMMITS_BETWEEN_LOOKS = 16


class Replaced(StorageError):
    def __init__(self, path: Path) -> None:
        super().__init__(
            f"{path} was deleted or replaced while it was open, so nothing more can be stored."
            " Restart the app."
        )


class Surroundings:
    """For the writer's thread."""

    def __init__(self, path: Path, connection: sqlite3.Connection) -> None:
        self._path, self._log, self._connection = path, beside(path, "-wal"), connection
        connection.execute("SELECT 1 FROM sqlite_master").fetchone()  # Now the log is there.
        self._identities = _identity(path), _identity(self._log)
        self._stamp = _stamp(path)
        self._commits, self._log_pages = 0, LONGEST_LOG
        self.is_replaced = False
        self._fit_the_log()

    def before_writing(self) -> None:
        """Only our own commits change the file. A copy that is written over it keeps its inode."""
        if self.is_replaced or _stamp(self._path) != self._stamp:
            self._check_identity()
            self.is_replaced = True
            raise Replaced(self._path)

    def note_own_changes(self) -> None:
        self._stamp = _stamp(self._path)

    def _check_identity(self) -> None:
        """What is written to a file that has no name is lost with the process."""
        if not self.is_replaced:
            file, log = _identity(self._path), _identity(self._log)
            if (file, log) == self._identities:
                return
            self.is_replaced = True
            if log == self._identities[1]:  # The next open would apply it to the other file.
                with suppress(OSError):
                    self._log.replace(beside(self._path, "-wal.replaced"))
                    beside(self._path, "-shm").unlink()
        raise Replaced(self._path)

    def committed(self) -> None:
        self._check_identity()
        self._commits += 1
        if not self._commits % COMMITS_BETWEEN_LOOKS:
            self._fit_the_log()

    def make_room(self) -> bool:
        """On a full disk, give back the log's space. Return whether there was any."""
        with suppress(OSError, sqlite3.Error):
            size = self._log.stat().st_size
            self._connection.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchall()
            self._fit_the_log()
            return self._log.stat().st_size < size
        return False

    def _fit_the_log(self) -> None:
        with suppress(OSError):
            room = shutil.disk_usage(self._path.parent).free + self._log.stat().st_size
            pages = max(SHORTEST_LOG, min(room // 8 // PAGE, LONGEST_LOG))
            if pages != self._log_pages:
                self._log_pages = pages
                self._connection.execute(f"PRAGMA wal_autocheckpoint = {pages}").fetchall()
                self._connection.execute(f"PRAGMA journal_size_limit = {pages * PAGE}").fetchall()


def _stamp(path: Path) -> tuple[int, int] | None:
    """Windows may set the time of an open file at any later moment."""
    with suppress(OSError):
        status = path.stat()
        return status.st_size, 0 if sys.platform == "win32" else status.st_mtime_ns
    return None


def _identity(path: Path) -> tuple[int, int] | None:
    try:
        status = path.stat()
    except (FileNotFoundError, NotADirectoryError):
        return None
    return status.st_dev, status.st_ino
