"""Reading a sync's batches in order, and sharing those of a large one with a second process.

Nothing waits for that process. A batch that it has not answered in time is read here after all.
"""

import logging
import os
import threading
from collections.abc import Sequence
from pathlib import Path

from quietwork_markdown.dialects import Layout
from quietwork_workspace.notes.index import reader
from quietwork_workspace.notes.index.reading import Batch, Reading, read_batch
from quietwork_workspace.notes.index.scanning import READ_KINDS
from quietwork_workspace.process.children import Child, ChildFailed

log = logging.getLogger("quietwork.notes")

# Fewer are read before a process has started.
FEWEST_SHARED = 2000
# Batches that are read and not yet stored take memory.
MOST_AHEAD = 4


class Batches:
    def __init__(self, root: Path, layout: Layout, batches: Sequence[Batch]) -> None:
        self._root, self._layout, self._batches = root, layout, batches
        self._turn = threading.Condition()
        self._read: dict[int, list[Reading]] = {}
        self._taken = self._claimed = 0

    def share(self, child_log: Path) -> None:
        """Start the second process, if it would pay."""
        pages = sum(entry.kind in READ_KINDS for batch in self._batches for _, entry, _ in batch)
        if pages >= FEWEST_SHARED and (os.cpu_count() or 1) > 1:
            name = "quietwork-reader"
            threading.Thread(target=self._feed, args=(child_log,), name=name, daemon=True).start()

    def take(self) -> list[Reading]:
        """The next batch. It blocks."""
        place = self._taken
        while place not in self._read:
            mine = place if (claimed := self._claim(wait=False)) is None else claimed
            self._read[mine] = read_batch(self._root, self._layout, self._batches[mine])
        with self._turn:
            self._taken += 1
            self._turn.notify()
            return self._read.pop(place)

    def close(self) -> None:
        """The second process goes once it has finished its batch."""
        with self._turn:
            self._claimed = len(self._batches)
            self._turn.notify()

    def _claim(self, *, wait: bool) -> int | None:
        with self._turn:
            while self._claimed < len(self._batches):
                if self._claimed < self._taken + MOST_AHEAD:
                    self._claimed += 1
                    return self._claimed - 1
                if not wait:
                    break
                self._turn.wait()
            return None

    def _feed(self, child_log: Path) -> None:
        child = None
        try:
            (child := Child(reader.__name__, {}, child_log)).receive()
            while (place := self._claim(wait=True)) is not None:
                work = self._root, self._layout, self._batches[place]
                child.send({"work": reader.packed(work)})
                readings = reader.unpacked(child.receive()["readings"])
                with self._turn:
                    if place >= self._taken:
                        self._read[place] = readings
        except (ChildFailed, OSError) as error:
            log.warning("pages are read on one core, as the reader failed: %s", error)
        finally:
            if child is not None:
                child.release()
                child.process.wait()
