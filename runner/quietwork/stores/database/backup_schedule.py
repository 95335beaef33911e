"""When a database is backed up: daily, and at close if it changed, but never once damaged."""

import logging
import sqlite3
from collections.abc import Callable
from contextlib import suppress
from datetime import datetime
from pathlib import Path

from quietwork.clock import Clock, Timer
from quietwork.health import HealthMonitor
from quietwork.stores.database import backup
from quietwork.stores.database.file import DECODE_ERRORS, Damaged, Schema, as_storage_error, sibling
from quietwork.stores.database.file_monitor import Replaced

log = logging.getLogger(__name__)


class BackupSchedule:
    """Decides when to back a database up, and reports failures and damage as health warnings.

    `on_open`, `mark_if_damaged` and `copy` run on the writer thread, and the rest on the loop.
    """

    def __init__(
        self,
        path: Path | None,
        schema: Schema,
        clock: Clock,
        monitor: HealthMonitor | None,
        copy_soon: Callable[[], None],
    ) -> None:
        self._path = path if schema.backup_tables else None
        self._schema, self._clock, self._monitor = schema, clock, monitor
        self._copy_soon = copy_soon
        self._due: datetime | None = None
        self._timer: Timer | None = None
        self._is_damaged = self._stopped = False
        # The connection's `total_changes` at the last backup, or -1 if that was already out of
        # date.
        self._changes = 0

    def on_open(self) -> None:
        if self._path is not None:
            now, last = self._clock.now(), backup.backup_time(self._path)
            if last is not None and backup.is_outdated(self._path, self._schema):
                last = None
            self._due = now if last is None else min(last, now) + backup.INTERVAL
            has_leftover_wal = sibling(self._path, "-wal").exists()
            self._changes = -1 if last is None or has_leftover_wal else 0

    def mark_if_damaged(self, error: BaseException) -> BaseException:
        """If the error means damage, stop making backups and create the `.suspect` file."""
        if isinstance(error, Damaged) and self._path is not None and not self._is_damaged:
            self._is_damaged = True
            with suppress(OSError):
                sibling(self._path, ".suspect").touch()
        return error

    def copy(self, db: sqlite3.Connection, *, at_close: bool) -> BaseException | None:
        """Make a backup if anything has changed. Return the error if that fails."""
        if self._path is None or self._is_damaged or self._changes == db.total_changes:
            return None
        now, seconds = self._clock.now(), backup.CLOSE_TIME_LIMIT if at_close else None
        try:
            backup.make_backup(self._path, self._schema, now, seconds)
        except (sqlite3.Error, OSError, *DECODE_ERRORS) as error:
            failure = self.mark_if_damaged(as_storage_error(error, self._path))
            log.warning("%s was not copied: %s", self._path, failure)
            self._due = now + backup.RETRY_DELAY
            return failure
        self._due, self._changes = now + backup.INTERVAL, db.total_changes
        return None

    def on_write(self) -> None:
        if self._timer is None and self._due is not None and not self._stopped:
            self._timer = self._clock.call_at(self._due, self._on_timer)

    def on_copied(self, failure: BaseException | None) -> None:
        self._timer, code = None, f"copy_{self._schema.name}"
        if isinstance(failure, Damaged):
            self.warn_about(failure)
        elif failure is not None:
            self.on_write()
            if self._monitor is not None:
                message = f"The daily copy was not made, so a repair would lose more: {failure}"
                self._monitor.warn(code, message, "It is tried again in an hour.")
        elif self._monitor is not None:
            self._monitor.clear(code)

    def warn_about(self, error: BaseException) -> None:
        if isinstance(error, Damaged) and self._monitor is not None:
            self._monitor.warn("damage", str(error), "No note is affected.")
        elif isinstance(error, Replaced) and self._monitor is not None:
            self._monitor.warn(
                "replaced", str(error), "Keep it out of folders that are synced or cleaned."
            )

    def stop(self) -> None:
        self._stopped = True
        if self._timer is not None:
            self._timer.cancel()

    def _on_timer(self) -> None:
        # The timer fired because the clock jumped.
        if self._due is not None and self._clock.now() < self._due:
            self._timer = self._clock.call_at(self._due, self._on_timer)
        elif not self._stopped:
            self._copy_soon()
