"""Making a whole database of a damaged one and its last copy. The caller owns the file."""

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
    file: Path
    moved_to: Path
    """Where the damaged file now is."""
    copied_at: datetime | None
    """When the copy was made, if anything came from one."""
    lost: tuple[str, ...]

    def __str__(self) -> str:
        lost = f"Lost: {'; '.join(self.lost)}." if self.lost else "Nothing was lost."
        return f"{self.file.name} was damaged, and is kept as {self.moved_to}. {lost}"


def is_damaged(path: Path, schema: Schema | None = None) -> bool:
    """It reads the whole file. One that is foreign or newer raises `StorageError`."""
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
    """None if there is nothing to repair. Until the new file is whole, nothing is touched."""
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
    """Each part comes from the damaged file if that still gives all of it, as it is the newer."""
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
    """All of it that this format has, or none."""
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
    """With its format, as far as it can be read."""
    with ExitStack() as stack:
        db, version = None, 0
        with suppress(sqlite3.DatabaseError, *DECODE_ERRORS):
            db = stack.enter_context(open_read_only(path))
            db.execute("PRAGMA writable_schema = ON")  # It then reads a file that is cut short.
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
