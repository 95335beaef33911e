"""Syncing a database's write-ahead log to disk, apart from its commits.

A commit only writes to the log, which is enough to survive a crash of the process. What is to be
acknowledged waits here for a sync that began after it was written.
"""

import os
import queue
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TypeAlias

from quietwork.calling.threads import start_daemon
from quietwork.errors import StorageError
from quietwork.stores.database.file import sibling, sync_to_disk

# Real seconds after which an unused thread ends.
IDLE_SECONDS = 1.0

Release: TypeAlias = Callable[[StorageError | None], None]


class LogSync:
    """Only the writer thread calls this. The log must exist."""

    def __init__(self, path: Path) -> None:
        self._path = path
        # SQLite locks the other files but not this one, so a second descriptor does no harm.
        self._descriptor = os.open(sibling(path, "-wal"), os.O_RDWR)
        self._waiting: queue.SimpleQueue[tuple[bool, Release] | None] = queue.SimpleQueue()
        self._queued = self._released = 0
        self._lock = threading.Lock()
        self._thread: threading.Thread | None = None
        self.failure: StorageError | None = None
        """After a failed sync, the system may have dropped the data. A later one proves nothing."""
        if sys.platform != "win32":
            with suppress(OSError):  # Not every file system can sync a folder.
                _sync_folder(path.parent)

    def release_later(self, release: Release, *, needs_sync: bool, overlaps: bool) -> None:
        """Call `release` after all earlier ones, and after a sync if it needs one.

        With `overlaps`, more commits are about to follow, so another thread waits for the disk.
        """
        with self._lock:
            if self._released < self._queued or (needs_sync and overlaps and self._has_thread()):
                self._queued += 1
                self._waiting.put((needs_sync, release))
                return
        release(self._sync() if needs_sync else None)

    def close(self) -> None:
        if (thread := self._thread) is not None:
            self._waiting.put(None)
            thread.join()
        os.close(self._descriptor)

    def _has_thread(self) -> bool:
        if self._thread is None:
            with suppress(RuntimeError):  # The process has run out of threads.
                self._thread = start_daemon(self._serve, "quietwork-sync")
        return self._thread is not None

    def _serve(self) -> None:
        while True:
            try:
                items = [self._waiting.get(timeout=IDLE_SECONDS)]
            except queue.Empty:
                with self._lock:
                    if self._waiting.empty():
                        self._thread = None
                        return
                continue
            while not self._waiting.empty():
                items.append(self._waiting.get())
            failure = self._sync() if any(item and item[0] for item in items) else None
            for item in items:
                if item is None:
                    return
                item[1](failure)
                self._released += 1
            del items, item

    def _sync(self) -> StorageError | None:
        try:
            if self.failure is None:
                sync_to_disk(self._descriptor, with_times=False)
        except OSError as error:
            self.failure = StorageError(
                f"{self._path} cannot be written to the disk: {error.strerror}. Nothing more can be"
                " stored. Check the disk, and restart the app."
            )
        return self.failure


def _sync_folder(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
