"""Backing up the data that cannot be rebuilt. The backup has no indexes, so it is quick to make."""

import os
import sqlite3
import time
from contextlib import closing, suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path

from quietwork.stores.database.file import (
    Schema,
    check_values,
    open_read_only,
    sibling,
    sync_to_disk,
    uri_of,
)

INTERVAL = timedelta(days=1)
RETRY_DELAY = timedelta(hours=1)
# Real seconds. If the backup at close takes longer, the previous backup is kept.
CLOSE_TIME_LIMIT = 0.8


def backup_time(path: Path) -> datetime | None:
    with suppress(OSError):
        return datetime.fromtimestamp(sibling(path, ".copy").stat().st_mtime, UTC)
    return None


def is_outdated(path: Path, schema: Schema) -> bool:
    """Whether the backup has an older format. A repair could then not use the damaged file."""
    with suppress(sqlite3.Error), open_read_only(sibling(path, ".copy")) as db:
        return bool(db.execute("PRAGMA user_version").fetchone()[0] < len(schema.migrations))
    return False


def make_backup(path: Path, schema: Schema, now: datetime, seconds: float | None) -> None:
    """Write the `.copy` file, replacing the previous one only when the new one is complete.

    Nothing may write to the database meanwhile.
    """
    draft, began = sibling(path, ".copying"), time.monotonic()
    draft.unlink(missing_ok=True)
    try:
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
            with closing(sqlite3.connect(uri_of(draft), uri=True)) as db:
                if seconds is not None:
                    db.set_progress_handler(lambda: time.monotonic() - began > seconds, 10_000)
                db.execute("ATTACH ? AS live", (f"{uri_of(path)}?mode=ro",))
                tables = (
                    f"CREATE TABLE main.copy_{table} AS SELECT * FROM {table} WHERE {rows};"
                    for group in schema.backup_tables
                    for table, rows in group.tables.items()
                )
                db.executescript(f"""
                    PRAGMA main.journal_mode = OFF;
                    PRAGMA main.synchronous = OFF;
                    BEGIN;
                    PRAGMA main.user_version = {len(schema.migrations)};
                    {"".join(tables)}
                    COMMIT;""")
                check_values(
                    db, schema, (t for group in schema.backup_tables for t in group.tables), "copy_"
                )
            sync_to_disk(file.fileno())
        os.utime(draft, (now.timestamp(), now.timestamp()))
        draft.replace(sibling(path, ".copy"))
    finally:
        draft.unlink(missing_ok=True)
