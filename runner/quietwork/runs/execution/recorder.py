"""Batches what a task function reports, from any thread, into few writes."""

import asyncio
import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from quietwork.errors import StorageError
from quietwork.runs.claims import Claim, Record
from quietwork.runs.store import RunStore
from quietwork.subscriptions import post

log = logging.getLogger(__name__)


class Recorder:
    """At most one write is in flight. Whatever arrives meanwhile goes into the next."""

    def __init__(self, store: RunStore, claim: Claim, group: asyncio.TaskGroup) -> None:
        self._store, self._claim, self._group = store, claim, group
        self.loop = asyncio.get_running_loop()
        self._lock = threading.Lock()
        self._pending: Record | None = None
        self._writing = False
        self._closed = False

    @contextmanager
    def adding(self) -> Iterator[Record]:
        with self._lock:
            if self._pending is None:
                self._pending = Record()
            yield self._pending
            if self._writing or self._closed:
                return
            self._writing = True
        post(self.loop, self._begin)

    def close(self) -> Record | None:
        """Return what is still unwritten. Anything that the function reports later is dropped."""
        with self._lock:
            self._closed = True
            record, self._pending = self._pending, None
        return record

    def _begin(self) -> None:
        if not self._closed:
            self._group.create_task(self._write())

    async def _write(self) -> None:
        while record := self._take():
            try:
                await self._store.record(self._claim, record)
            except StorageError as error:
                log.warning("part of the run's record was not stored: %s", error)

    def _take(self) -> Record | None:
        with self._lock:
            record, self._pending = None if self._closed else self._pending, None
            self._writing = record is not None
        return record
