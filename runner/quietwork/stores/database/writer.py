"""The single thread that accesses a database, and its queue of jobs.

All jobs that are waiting when the thread becomes free share one transaction, and so one sync to
disk. If a job raises after it has changed something, the transaction is repeated without that job,
because a savepoint for each job would double the cost. So a job may be called twice, and must touch
nothing but the database. No result is delivered before the commit is synced to disk, unless its
caller says that it need not be. Results are otherwise delivered in order, so no read shows what a
power cut could undo.
"""

import asyncio
import queue
import sqlite3
from collections import deque
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, Literal, TypeAlias, TypeVar

from quietwork.calling.threads import start_daemon
from quietwork.clock import Clock
from quietwork.errors import NotRunning, StorageError
from quietwork.health import HealthMonitor
from quietwork.stores.database.backup_schedule import BackupSchedule
from quietwork.stores.database.file import Damaged, Schema, as_storage_error, connect
from quietwork.stores.database.file_lock import ExclusiveLock
from quietwork.stores.database.file_monitor import FileMonitor
from quietwork.stores.database.log_sync import LogSync, Release
from quietwork.subscriptions import post

T = TypeVar("T")
Item = TypeVar("Item")
Then: TypeAlias = Callable[[T], bool | None]
"""A callback after a commit.

If it returns True, it is called again in the loop's next turn, and the results of later jobs wait.
"""


@dataclass(slots=True)
class _Job:
    """One piece of work for the writer thread, and its outcome."""

    kind: Literal["open", "read", "write", "copy", "close"]
    work: Callable[[sqlite3.Connection], Any]
    futures: list[asyncio.Future[Any]]
    then: Then[Any] | None
    on_commit: Then[Any] | None = None
    early_futures: list[asyncio.Future[Any]] = field(default_factory=list)
    """They get the result at the commit, without waiting for the sync."""
    shared: tuple[object, list[Any]] | None = None
    """For `write_together`: the shared function, and the item of each call."""
    result: Any = None
    error: BaseException | None = None
    excluded: bool = False
    finished: bool = False
    is_waiting: bool = False


class Database:
    """An asyncio interface to a SQLite database. All access happens on one writer thread."""

    def __init__(
        self,
        path: Path | None,
        schema: Schema,
        clock: Clock,
        *,
        ownership: ExclusiveLock | None = None,
        on_rollback: Callable[[], None] = lambda: None,
    ) -> None:
        self.path, self._schema, self._clock = path, schema, clock
        # The writer thread takes and releases the lock, so that it is held for exactly as long as
        # the file is open, even if the caller is cancelled.
        self._ownership, self._on_rollback = ownership, on_rollback
        self._submitted: queue.SimpleQueue[list[_Job]] = queue.SimpleQueue()
        self._batch: list[_Job] = []
        self.batch_count = 0
        """How many batches the thread has been given.

        Until it changes, the current batch can grow.
        """
        # The threads append each job to both: once it is committed, and once it is synced.
        self._committed: deque[_Job] = deque()
        self._done: deque[_Job] = deque()
        self._is_resuming = False
        self._loop: asyncio.AbstractEventLoop | None = None

    async def open(self, monitor: HealthMonitor | None = None) -> None:
        """Open the file. Damage and failed backups are reported to `monitor`."""
        self._committed.clear()
        self._done.clear()
        self._is_resuming = False
        self._backups = BackupSchedule(
            self.path, self._schema, self._clock, monitor, self._copy_soon
        )
        loop = self._loop = asyncio.get_running_loop()
        start_daemon(partial(self._serve, loop), f"quietwork-{self._schema.name}-writer")
        try:
            await self._enqueue("open", lambda _: None)
        except BaseException:
            await self.close()
            raise

    async def close(self) -> None:
        """Finish the jobs that are queued, and refuse any more."""
        if self._loop is not None:
            closed = self._enqueue("close", lambda _: None)
            self._loop = None
            self._backups.stop()
            await closed

    def read(self, work: Callable[[sqlite3.Connection], T]) -> asyncio.Future[T]:
        return self._enqueue("read", work)

    def write(
        self,
        work: Callable[[sqlite3.Connection], T],
        then: Then[T] | None = None,
        on_commit: Then[T] | None = None,
    ) -> asyncio.Future[T]:
        """`on_commit` is called on the loop after the commit, and `then` after the sync as well.

        Both are called even if the caller has stopped waiting.
        """
        future = self._enqueue("write", work, then)
        self._batch[-1].on_commit = on_commit
        return future

    def write_together(
        self,
        work: Callable[[list[Item], sqlite3.Connection], T],
        item: Item,
        then: Then[T],
        on_commit: Then[T],
        *,
        needs_sync: bool,
    ) -> tuple[asyncio.Future[T], int]:
        """Merge consecutive calls in one turn of the loop into one call of `work` with all items.

        Return a future for the shared result, and the index of this call's item.
        """
        job = self._batch[-1] if self._batch else None
        if job is None or job.shared is None or job.shared[0] != work:
            self.write(partial(work, items := list[Item]()), then, on_commit)
            (job := self._batch[-1]).shared = work, items
            future = job.futures.pop()
        else:
            future, items = self.require_own_loop().create_future(), job.shared[1]
        (job.futures if needs_sync else job.early_futures).append(future)
        items.append(item)
        return future, len(items) - 1

    @asynccontextmanager
    async def with_large_cache(self, needed: bool) -> AsyncIterator[None]:
        """Enlarge the page cache during bulk work, and free the memory afterwards."""

        def resize(kb: int) -> asyncio.Future[Any]:
            return self.read(lambda db: db.execute(f"PRAGMA cache_size = -{kb}").fetchall())

        if needed:
            await resize(48_000)
        try:
            yield
        finally:
            if needed and self._loop is not None:
                resize(self._schema.cache_kb).cancel()

    async def verify(self) -> list[str]:
        def check(db: sqlite3.Connection) -> None:
            if db.execute("PRAGMA quick_check(1)").fetchall() != [("ok",)]:
                raise Damaged(self.path)

        try:
            await self.read(check)
        except StorageError as error:
            return [str(error)]
        return []

    def _copy_soon(self) -> None:
        self._enqueue("copy", lambda _: None, self._backups.on_copied).cancel()

    def _enqueue(
        self,
        kind: Literal["open", "read", "write", "copy", "close"],
        work: Callable[[sqlite3.Connection], T],
        then: Then[T] | None = None,
    ) -> asyncio.Future[T]:
        loop = self.require_own_loop()
        job = _Job(kind, work, [loop.create_future()], then)
        self._clock.track(job, may_hang=False)
        if not self._batch:
            # Submit after this turn of the loop, so that all its jobs form one batch.
            loop.call_soon(self._submit_batch)
        self._batch.append(job)
        return job.futures[0]

    def require_own_loop(self) -> asyncio.AbstractEventLoop:
        """Return the database's event loop. Raise if it is closed or the caller is on another."""
        if self._loop is None:
            raise NotRunning(f"the {self._schema.name} database is closed")
        if asyncio.get_running_loop() is not self._loop:
            raise NotRunning("the runner lives on another event loop: call it through its portal")
        return self._loop

    def _submit_batch(self) -> None:
        jobs, self._batch = self._batch, []
        self.batch_count += 1
        self._submitted.put(jobs)

    def _serve(self, loop: asyncio.AbstractEventLoop) -> None:
        connection, file_monitor, backups = None, None, self._backups
        log_sync: LogSync | None = None
        last = False
        while not last:
            jobs = self._submitted.get()
            while not self._submitted.empty():
                jobs += self._submitted.get()
            try:
                if jobs[0].kind == "open":
                    if self._ownership:
                        self._ownership.take()
                    backups.on_open()
                    connection = connect(self.path, self._schema)
                    file_monitor = FileMonitor(self.path, connection) if self.path else None
                    log_sync = _take_over_syncs(self.path, connection) if self.path else None
                if connection is None:
                    raise NotRunning(f"the {self._schema.name} database is closed")
                if log_sync and log_sync.failure:
                    raise log_sync.failure
                _transact(connection, jobs, self._on_rollback, file_monitor)
            except Exception as error:
                if isinstance(error, OSError):
                    error = StorageError(f"{self.path} cannot be opened: {error.strerror}.")
                for job in jobs:
                    job.error = error
            last = jobs[-1].kind == "close"
            for job in jobs:
                if job.error is not None:
                    job.error = backups.mark_if_damaged(as_storage_error(job.error, self.path))
                if job.kind in ("copy", "close"):
                    job.error = None  # The failure of earlier jobs does not affect this one.
                    is_gone = file_monitor and file_monitor.is_replaced
                    job.result = (
                        None if is_gone else connection and backups.copy(connection, at_close=last)
                    )
            self._committed += jobs
            if has_early := any(job.early_futures for job in jobs):
                post(loop, self._deliver)
            release = partial(self._release, loop, jobs)
            needs_sync = any(job.kind == "write" and job.futures and not job.error for job in jobs)
            if last:
                self._close(connection, log_sync, release, needs_sync)
            elif log_sync:
                log_sync.release_later(release, needs_sync=needs_sync, overlaps=has_early)
            else:
                release(None)
            del jobs, release

    def _close(
        self,
        connection: sqlite3.Connection | None,
        log_sync: LogSync | None,
        release: Release,
        needs_sync: bool,
    ) -> None:
        if log_sync:
            log_sync.release_later(lambda _: None, needs_sync=needs_sync, overlaps=False)
            log_sync.close()
        if connection is not None:
            connection.close()
        if self._ownership:
            self._ownership.release()
        release(log_sync.failure if log_sync else None)

    def _release(
        self, loop: asyncio.AbstractEventLoop, jobs: list[_Job], failure: StorageError | None
    ) -> None:
        for job in jobs if failure else ():
            if job.kind in ("read", "write"):
                job.error = job.error or failure
        self._done += jobs
        post(loop, self._deliver)

    def _deliver(self, is_resuming: bool = False) -> None:
        if is_resuming or not self._is_resuming:
            # A job that the threads add from now on may not have had its `on_commit`.
            synced = len(self._done)
            self._is_resuming = not (self._follow_commits() and self._resolve_jobs(synced))
            if self._is_resuming:
                asyncio.get_running_loop().call_soon(self._deliver, True)

    def _follow_commits(self) -> bool:
        """Return False if there is more to do in the loop's next turn."""
        while self._committed:
            if _call_back(job := self._committed[0], job.on_commit):
                return False
            self._committed.popleft()
            if job.early_futures and job.error is None:
                _resolve(job, job.early_futures)
        return True

    def _resolve_jobs(self, count: int) -> bool:
        for _ in range(count):
            if _call_back(job := self._done[0], job.then):
                return False
            self._done.popleft().finished = True
            if job.error is not None:
                self._backups.warn_about(job.error)
                _resolve(job, job.early_futures)
            elif job.kind == "write":
                self._backups.on_write()
            _resolve(job, job.futures)
        return True


def _take_over_syncs(path: Path, connection: sqlite3.Connection) -> LogSync:
    """From now on, SQLite itself syncs only around a checkpoint."""
    log_sync = LogSync(path)
    connection.execute("PRAGMA synchronous = NORMAL")
    return log_sync


def _call_back(job: _Job, callback: Then[Any] | None) -> bool:
    """Return whether it is to be called again."""
    try:
        return job.error is None and callback is not None and callback(job.result) is True
    except Exception as error:
        job.error = error
        return False


def _resolve(job: _Job, futures: list[asyncio.Future[Any]]) -> None:
    for future in futures:
        if future.done():
            continue
        if job.error is None:
            future.set_result(job.result)
        else:
            future.set_exception(job.error)


def _transact(
    connection: sqlite3.Connection,
    jobs: list[_Job],
    on_rollback: Callable[[], None],
    file_monitor: FileMonitor | None,
) -> None:
    """Run the jobs in one transaction. On a full disk, free the log's space and try once more."""
    writing = any(job.kind == "write" for job in jobs)
    if writing and file_monitor:
        file_monitor.raise_if_replaced()
    try:
        while not _attempt(connection, jobs, writing):
            connection.execute("ROLLBACK")
            on_rollback()
        if writing:
            connection.execute("COMMIT")
            if file_monitor:
                file_monitor.committed()
    except BaseException as error:
        on_rollback()
        if connection.in_transaction:
            connection.execute("ROLLBACK")
        is_full = getattr(error, "sqlite_errorname", "") == "SQLITE_FULL"
        if not (is_full and file_monitor and file_monitor.make_room()):
            raise
        _transact(connection, jobs, on_rollback, None)
        file_monitor.committed()


def _attempt(connection: sqlite3.Connection, jobs: list[_Job], writing: bool) -> bool:
    """Run the jobs once. Return False if one raised after it had changed something."""
    if writing:
        connection.execute("BEGIN IMMEDIATE")
    for job in jobs:
        if job.excluded:
            continue
        changes, job.error = connection.total_changes, None
        try:
            job.result = job.work(connection)
        except Exception as error:
            if writing and not connection.in_transaction:
                raise  # SQLite has rolled back the whole transaction.
            job.error, job.excluded = error, writing and connection.total_changes != changes
            if job.excluded:
                return False
    return True
