"""Rebuilding a damaged database from what is readable and its backup. The caller holds the lock."""

import os
import sqlite3
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from quietwork.errors import StorageError
from quietwork.stores.database.backup import backup_time
from quietwork.stores.database.file import (
    DECODE_ERRORS,
    BackupTables,
    Damaged,
    Schema,
    as_storage_error,
    check_format,
    check_values,
    finish_repair,
    is_truncated,
    migrate,
    open_read_only,
    sibling,
    sync_to_disk,
)


@dataclass(frozen=True, slots=True)
class Repair:
    """The report of a repair."""

    file: Path
    moved_to: Path
    """Where the damaged file now is."""
    copied_at: datetime | None
    """When the backup was made, if any data was restored from it."""
    lost: tuple[str, ...]

    def __str__(self) -> str:
        lost = f"Lost: {'; '.join(self.lost)}." if self.lost else "Nothing was lost."
        return f"{self.file.name} was damaged, and is kept as {self.moved_to}. {lost}"


def is_damaged(path: Path, schema: Schema | None = None) -> bool:
    """Check the whole file. Raise `StorageError` if it has a newer format or is not ours."""
    if not path.exists():
        return False
    try:
        with _storage_errors(path), open_read_only(path) as db:
            version = 0 if schema is None else check_format(db, path, schema)
            is_intact = db.execute("PRAGMA integrity_check(1)").fetchone() == ("ok",)
            if schema is not None and version == len(schema.migrations):
                check_values(
                    db, schema, (table for group in schema.backup_tables for table in group.tables)
                )
    except Damaged:
        return True
    # SQLite's check misses some damage that its queries meet.
    return not is_intact or is_truncated(path) or sibling(path, ".suspect").exists()


def repair_file(path: Path, schema: Schema) -> Repair | None:
    """Repair the file, or return None if it is intact.

    The damaged file is not touched until its replacement is complete.
    """
    draft = sibling(path, ".repairing")
    with _storage_errors(path), ExitStack() as stack:
        finish_repair(path)
        if not is_damaged(path, schema) and (path.exists() or not backup_time(path)):
            return None
        draft.unlink(missing_ok=True)
        stack.callback(draft.unlink, missing_ok=True)
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
            with closing(sqlite3.connect(draft, isolation_level=None)) as db:
                lost, made = _rebuild(db, path, schema)
            sync_to_disk(file.fileno())
        draft.rename(sibling(path, ".repaired"))
        return Repair(path, finish_repair(path) or path, made, tuple(lost))


def _rebuild(
    db: sqlite3.Connection, path: Path, schema: Schema
) -> tuple[list[str], datetime | None]:
    """Fill `db`. Return what was lost, and the time of the backup if it was used.

    Each group of tables comes from the damaged file, which is newer, if all of it can be read
    there.
    """
    lost, copied, uncopied = list[str](), list[str](), list[str]()
    with (
        _opened(path, schema) as (original, original_format),
        _opened(sibling(path, ".copy"), schema) as (
            copy,
            copy_format,
        ),
    ):
        version = (
            copy_format or original_format or len(schema.migrations)
        )  # The next open migrates it.
        original = original if original_format == version else None
        db.executescript("PRAGMA auto_vacuum = INCREMENTAL; PRAGMA journal_mode = MEMORY;")
        migrate(db, schema, 0, version)
        for group in schema.backup_tables:
            if group.other_rows and _copy_tables(
                db, schema, original, group, "SELECT * FROM {table} NOT INDEXED"
            ):
                continue
            lost += [group.other_rows] * bool(group.other_rows)
            if (
                _copy_tables(db, schema, original, group, "SELECT * FROM {table} WHERE {rows}")
                or not group.description
            ):
                continue
            is_copied = _copy_tables(db, schema, copy, group, "SELECT * FROM copy_{table}")
            (copied if is_copied else uncopied).append(group.description)
        db.executescript(schema.after_repair)
    made = backup_time(path) if copied else None
    if made:
        lost.append(f"changes since {made.astimezone():%Y-%m-%d %H:%M} to {', '.join(copied)}")
    if uncopied:
        lost.append(f"as there is no copy, all of {', '.join(uncopied)}")
    return lost, made


def _copy_tables(
    db: sqlite3.Connection,
    schema: Schema,
    source: sqlite3.Connection | None,
    group: BackupTables,
    query: str,
) -> bool:
    """Copy a group of tables from `source`, all or nothing. Return whether that succeeded."""
    if source is None:
        return False
    present = {name for (name,) in db.execute("SELECT name FROM sqlite_master")}
    tables = {table: rows for table, rows in group.tables.items() if table in present}
    db.execute("BEGIN")
    try:
        for table, condition in tables.items():
            rows = source.execute(query.format(table=table, rows=condition))
            marks = ", ".join("?" * len(rows.description))
            db.executemany(f"INSERT INTO {table} VALUES ({marks})", rows)
        check_values(db, schema, tables)
    except (sqlite3.DatabaseError, *DECODE_ERRORS) as error:
        if getattr(error, "sqlite_errorname", "").startswith(("SQLITE_FULL", "SQLITE_IOERR_WRITE")):
            raise
        db.execute("ROLLBACK")
        return False
    db.execute("COMMIT")
    return True


@contextmanager
def _opened(path: Path, schema: Schema) -> Iterator[tuple[sqlite3.Connection | None, int]]:
    """Open a possibly damaged file. Yield the connection and format version, or (None, 0)."""
    with ExitStack() as stack:
        db, version = None, 0
        with suppress(sqlite3.DatabaseError, *DECODE_ERRORS):
            db = stack.enter_context(open_read_only(path))
            db.execute("PRAGMA writable_schema = ON")  # Lets SQLite read a truncated file.
            (version,) = db.execute("PRAGMA user_version").fetchone()
        yield (db, version) if 0 < version <= len(schema.migrations) else (None, 0)


@contextmanager
def _storage_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except (sqlite3.Error, *DECODE_ERRORS) as error:
        raise as_storage_error(error, path) from None
    except OSError as error:
        raise StorageError(f"{path} cannot be repaired: {error.strerror}.") from None
