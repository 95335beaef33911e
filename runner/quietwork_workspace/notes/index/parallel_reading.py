"""Reads a sync's batches of files in order, with help from a second process if there are many.

Nothing waits for the second process. If it has not returned a batch in time, this process reads
that batch itself.
"""

import logging
import os
import threading
from collections.abc import Sequence
from pathlib import Path

from quietwork_markdown.dialects import Layout
from quietwork_workspace.notes.index import reader_process
from quietwork_workspace.notes.index.file_reading import Batch, FileContent, read_batch
from quietwork_workspace.notes.index.scanner import READ_KINDS
from quietwork_workspace.process.child_process import Child, ChildProcessFailed

log = logging.getLogger("quietwork.notes")

# Fewer pages than this are read sooner than a process can start.
MIN_PAGES_FOR_SECOND_PROCESS = 2000
# Limits the memory taken by batches that have been read but not yet stored.
MAX_READ_AHEAD = 4


class BatchReader:
    def __init__(self, root: Path, layout: Layout, batches: Sequence[Batch]) -> None:
        self._root, self._layout, self._batches = root, layout, batches
        self._condition = threading.Condition()
        self._read: dict[int, list[FileContent]] = {}
        self._taken = self._claimed = 0

    def start_second_process(self, child_log: Path) -> None:
        """Start the second process, if there are enough pages and cores to benefit."""
        pages = sum(entry.kind in READ_KINDS for batch in self._batches for _, entry, _ in batch)
        if pages >= MIN_PAGES_FOR_SECOND_PROCESS and (os.cpu_count() or 1) > 1:
            name = "quietwork-reader"
            threading.Thread(
                target=self._feed_second_process, args=(child_log,), name=name, daemon=True
            ).start()

    def next_batch(self) -> list[FileContent]:
        """Return the next batch's contents. This blocks."""
        position = self._taken
        while position not in self._read:
            to_read = position if (claimed := self._claim(wait=False)) is None else claimed
            self._read[to_read] = read_batch(self._root, self._layout, self._batches[to_read])
        with self._condition:
            self._taken += 1
            self._condition.notify()
            return self._read.pop(position)

    def close(self) -> None:
        """Hand out no more batches. The second process exits when it finishes its current one."""
        with self._condition:
            self._claimed = len(self._batches)
            self._condition.notify()

    def _claim(self, *, wait: bool) -> int | None:
        with self._condition:
            while self._claimed < len(self._batches):
                if self._claimed < self._taken + MAX_READ_AHEAD:
                    self._claimed += 1
                    return self._claimed - 1
                if not wait:
                    break
                self._condition.wait()
            return None

    def _feed_second_process(self, child_log: Path) -> None:
        child = None
        try:
            (child := Child(reader_process.__name__, {}, child_log)).receive()
            while (position := self._claim(wait=True)) is not None:
                work = self._root, self._layout, self._batches[position]
                child.send({"work": reader_process.packed(work)})
                readings = reader_process.unpacked(child.receive()["readings"])
                with self._condition:
                    if position >= self._taken:
                        self._read[position] = readings
        except (ChildProcessFailed, OSError) as error:
            log.warning("pages are read on one core, as the reader failed: %s", error)
        finally:
            if child is not None:
                child.release()
                child.process.wait()
