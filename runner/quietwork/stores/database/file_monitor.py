"""Detecting what SQLite does not: that an open file was replaced, or that the disk is filling."""

import os
import shutil
import sqlite3
import sys
from contextlib import suppress
from pathlib import Path

from quietwork.errors import StorageError
from quietwork.stores.database.file import sibling

# Limits on the write-ahead log, which is checkpointed before it takes an eighth of the free space.
MAX_WAL_PAGES, MIN_WAL_PAGES = 1000, 8
COMMITS_BETWEEN_CHECKS = 16
# The bytes of overhead for each page in the write-ahead log.
FRAME_HEADER = 24


class Replaced(StorageError):
    """The database file was deleted or replaced while it was open."""

    def __init__(self, path: Path) -> None:
        super().__init__(
            f"{path} was deleted or replaced while it was open, so nothing more can be stored."
            " Restart the app."
        )


class FileMonitor:
    """Checks the file after each commit, usually with one system call, on the writer thread."""

    def __init__(self, path: Path, connection: sqlite3.Connection) -> None:
        self._path, self._log, self._connection = path, sibling(path, "-wal"), connection
        self._name = str(path)
        connection.execute("SELECT 1 FROM sqlite_master").fetchone()  # Creates the log file.
        self._page: int = connection.execute("PRAGMA page_size").fetchone()[0]
        self._file, self._log_inode = _file_status(self._name), _file_status(str(self._log))[0]
        self._commits, self._log_pages = 0, MAX_WAL_PAGES
        self.is_replaced = False
        self._resize_wal()

    def raise_if_replaced(self) -> None:
        if self.is_replaced:
            raise Replaced(self._path)

    def committed(self) -> None:
        """Raise `Replaced` if the commit may be lost because the file was deleted or replaced."""
        self._commits += 1
        if (
            file := _file_status(self._name)
        ) == self._file and self._commits % COMMITS_BETWEEN_CHECKS:
            return
        log_inode, log_size, _ = _file_status(str(self._log))
        is_moved = file[0] != self._file[0]
        # SQLite changes the main file only when the log is full. Any other change means that the
        # file was overwritten, which keeps its inode.
        is_full = log_size >= self._log_pages * (self._page + FRAME_HEADER)
        self.is_replaced = (
            is_moved or log_inode != self._log_inode or (file != self._file and not is_full)
        )
        # Otherwise the next open would apply this log to the new file.
        if is_moved and log_inode == self._log_inode:
            with suppress(OSError):
                self._log.replace(sibling(self._path, "-wal.replaced"))
                sibling(self._path, "-shm").unlink()
        self.raise_if_replaced()
        self._file = file
        self._resize_wal()

    def make_room(self) -> bool:
        """Truncate the log to free space on a full disk. Return whether any was freed."""
        size = _file_status(str(self._log))[1]
        with suppress(sqlite3.Error):
            self._connection.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchall()
            self._resize_wal()
        self._file = self._file[0], *_file_status(self._name)[1:]
        return _file_status(str(self._log))[1] < size

    def _resize_wal(self) -> None:
        with suppress(OSError):
            room = shutil.disk_usage(self._path.parent).free + self._log.stat().st_size
            pages = max(MIN_WAL_PAGES, min(room // 8 // self._page, MAX_WAL_PAGES))
            if pages != self._log_pages or not self._commits:
                self._log_pages, limit = pages, pages * self._page
                self._connection.execute(f"PRAGMA wal_autocheckpoint = {pages}").fetchall()
                self._connection.execute(f"PRAGMA journal_size_limit = {limit}").fetchall()


def _file_status(name: str) -> tuple[int, int, int]:
    """Return a file's inode, size and modification time.

    The time is left out on Windows, which may update it at any later moment while the file is open.
    """
    try:
        status = os.stat(name)  # noqa: PTH116
    except (FileNotFoundError, NotADirectoryError):
        return -1, 0, 0
    return status.st_ino, status.st_size, 0 if sys.platform == "win32" else status.st_mtime_ns
