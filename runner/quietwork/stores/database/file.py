"""Opening a database file: checking its format, migrating it, and translating SQLite's errors."""

import json
import os
import sqlite3
import sys
import zlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple, TypeAlias
from urllib.parse import quote

from quietwork.errors import StorageError

MIN_SQLITE_VERSION = (3, 35)  # For RETURNING.

_DAMAGE_CODES = ("SQLITE_CORRUPT", "SQLITE_NOTADB")
_DAMAGE_MESSAGES = ("Could not decode to UTF-8", "unsupported file format")
DECODE_ERRORS = (json.JSONDecodeError, UnicodeDecodeError, zlib.error)
_PROBLEMS = {
    "SQLITE_FULL": "cannot grow, because the disk is full. Free some space",
    "SQLITE_READONLY": "is read-only. Check its permissions, and those of its folder",
    "SQLITE_CANTOPEN": "cannot be opened. Check its permissions, and those of its folder",
    "SQLITE_IOERR": "cannot be read or written. Check that the disk is there and has space",
    "SQLITE_BUSY": "is locked by another program. Close that program",
}


class Damaged(StorageError):
    """The database file is corrupt and needs a repair."""

    def __init__(self, path: Path | None) -> None:
        super().__init__(
            f"{path} is damaged. It was left as it is. Close the app and run `quietwork repair`,"
            " or for a runner of your own call `runner.repair()`."
        )


Migration: TypeAlias = Callable[[sqlite3.Connection], None]
"""A migration is called inside a transaction, which it must not end."""


def sql_script(script: str) -> Migration:
    """Make a migration from SQL. Unlike `executescript`, it does not commit the transaction."""

    def migrate(db: sqlite3.Connection) -> None:
        statement = ""
        for part in script.split(";"):
            if sqlite3.complete_statement(statement := f"{statement}{part};"):
                db.execute(statement)
                statement = ""

    return migrate


class BackupTables(NamedTuple):
    """A group of tables that cannot be rebuilt, and are backed up and restored together."""

    description: str
    tables: Mapping[str, str]
    """For each table, the SQL condition that selects the rows to back up. Parents come first."""
    other_rows: str = ""
    """A description of the rows that are not backed up, if a repair should try to keep them."""


@dataclass(frozen=True)
class Schema:
    """The format of a database, and how to back it up and repair it."""

    name: str
    application_id: int
    migrations: Sequence[Migration]
    """One migration for each format version, in order. A released migration never changes."""
    cache_kb: int = 2000
    """The size of SQLite's page cache. An idle process does not give this memory back."""
    backup_tables: Sequence[BackupTables] = ()
    json_columns: Mapping[str, str] = field(default_factory=dict)
    zlib_columns: Mapping[str, str] = field(default_factory=dict)
    """By table, the columns that are decoded to detect damage, as SQLite keeps no checksums."""
    after_repair: str = ""
    """An SQL script that is executed on the repaired database."""


def sibling(path: Path, ending: str) -> Path:
    """Return the path with `ending` appended to its name."""
    return path.with_name(path.name + ending)


def uri_of(path: Path) -> str:
    """Return the file's URI. SQLite rejects the result of `as_uri` for a Windows UNC path."""
    return f"file:{quote(os.fsencode(path.absolute()), safe='')}"


def open_read_only(path: Path) -> closing[sqlite3.Connection]:
    return closing(sqlite3.connect(f"{uri_of(path)}?mode=ro", uri=True))


def finish_repair(path: Path) -> Path | None:
    """Replace the damaged file with a repaired one, if any. Return the damaged file's new path.

    Each step is idempotent, so if the process is killed, the next open or repair does the rest.
    """
    if not (repaired := sibling(path, ".repaired")).exists():
        return None
    aside = move_aside(path, repaired.stat().st_mtime)
    repaired.rename(path)
    return aside


def move_aside(path: Path, timestamp: float) -> Path:
    """Rename a damaged file, together with the write-ahead log that holds its latest commits."""
    moment = datetime.fromtimestamp(timestamp, UTC)
    aside = sibling(path, f".damaged-{moment:%Y%m%d-%H%M%S-%f}")
    for ending in ("-shm", ".suspect"):
        sibling(path, ending).unlink(missing_ok=True)
    for ending in ("-wal", ""):
        with suppress(FileNotFoundError):
            sibling(path, ending).rename(sibling(aside, ending))
    return aside


def is_truncated(path: Path) -> bool:
    """Detect truncation. SQLite would treat an empty file as new, and pad a partial page."""
    size = path.stat().st_size if path.exists() else 512
    return bool(size % 512) or (not size and sibling(path, ".copy").exists())


def check_values(
    db: sqlite3.Connection, schema: Schema, tables: Iterable[str], prefix: str = ""
) -> None:
    """Decode the tables' JSON and zlib columns. `as_storage_error` maps a failure to `Damaged`."""
    for table in tables:
        for column in schema.json_columns.get(table, "").split():
            invalid = (
                f"SELECT {column} FROM {prefix}{table} WHERE NOT json_valid(coalesce({column}, 0))"
            )
            for (text,) in db.execute(invalid):
                for line in str(text).split("\n"):  # A value may have a second line, of patches.
                    json.loads(line)
        for column in schema.zlib_columns.get(table, "").split():
            for (data,) in db.execute(
                f"SELECT {column} FROM {prefix}{table} WHERE {column} NOT NULL"
            ):
                zlib.decompress(data)


def connect(path: Path | None, schema: Schema) -> sqlite3.Connection:
    """Open the file and bring it to the current format. A newer or foreign one is not touched."""
    if sqlite3.sqlite_version_info < MIN_SQLITE_VERSION:
        raise StorageError(f"SQLite 3.35 or later is needed, not {sqlite3.sqlite_version}")
    if path is not None:
        finish_repair(path)
        if is_truncated(path):
            raise Damaged(path)
    if path is not None and not path.exists():
        # Keep the old backup, which the new database's first backup would overwrite.
        with suppress(FileNotFoundError):
            sibling(path, ".copy").replace(sibling(path, ".copy.old"))
        os.close(os.open(path, os.O_CREAT | os.O_WRONLY, 0o600))
    if path is not None and sibling(path, "-wal").exists():
        # Check read-only first. Closing a writable connection would checkpoint the log into a file
        # that must not be touched.
        with open_read_only(path) as reader:
            check_format(reader, path, schema)
    connection = sqlite3.connect(path or ":memory:", isolation_level=None, cached_statements=256)
    try:
        version = check_format(connection, path, schema)
        if version == 0:
            connection.execute("PRAGMA auto_vacuum = INCREMENTAL")
        for pragma in (
            "journal_mode = WAL",
            "synchronous = FULL",
            "fullfsync = ON",  # On macOS, a plain sync stops at the disk's own cache.
            "foreign_keys = ON",
            "temp_store = MEMORY",
            f"cache_size = -{schema.cache_kb}",
            "journal_size_limit = 4194304",
        ):
            connection.execute(f"PRAGMA {pragma}")
        if version < len(schema.migrations):
            migrate(connection, schema, version, len(schema.migrations))
    except BaseException:
        connection.close()
        raise
    return connection


def sync_to_disk(descriptor: int, *, with_times: bool = True) -> None:
    if sys.platform == "darwin":
        import fcntl

        with suppress(OSError):  # Not every file system has it.
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
    (os.fsync if with_times else getattr(os, "fdatasync", os.fsync))(descriptor)


def shrink(db: sqlite3.Connection) -> None:
    """Give the space of deleted rows back to the disk."""
    # The pragma frees one page a step, and Python's driver may stop after the first.
    for _ in range(db.execute("PRAGMA freelist_count").fetchone()[0]):
        db.execute("PRAGMA incremental_vacuum(1)").fetchall()


def as_storage_error(error: BaseException, path: Path | None) -> BaseException:
    """Translate a failure of the file into a `StorageError`. Return other errors unchanged."""
    if isinstance(error, DECODE_ERRORS):
        return Damaged(path)
    if isinstance(error, sqlite3.Error):
        code = "_".join(getattr(error, "sqlite_errorname", "").split("_")[:2])
        if code in _DAMAGE_CODES or str(error).startswith(_DAMAGE_MESSAGES):
            return Damaged(path)
        if problem := _PROBLEMS.get(code):
            return StorageError(f"{path or 'the database'} {problem}.")
        if type(error) in (sqlite3.OperationalError, sqlite3.DatabaseError):
            return StorageError(f"{path or 'the database'} cannot be used: {error}.")
    return error


def check_format(connection: sqlite3.Connection, path: Path | None, schema: Schema) -> int:
    """Return the file's format version. Raise if the file is newer or is not ours."""
    version: int = connection.execute("PRAGMA user_version").fetchone()[0]
    owner = connection.execute("PRAGMA application_id").fetchone()[0]
    tables = "SELECT 1 FROM sqlite_master"
    if owner != schema.application_id and (version or connection.execute(tables).fetchone()):
        raise StorageError(
            f"{path} is not a Quietwork {schema.name} database. Choose another path."
        )
    if version < 0:
        raise Damaged(path)
    if version > len(schema.migrations):
        raise StorageError(
            f"{path} has format {version}, and this Quietwork reads up to {len(schema.migrations)}."
            " It was left as it is: upgrade Quietwork to open it."
        )
    return version


def migrate(connection: sqlite3.Connection, schema: Schema, stored: int, wanted: int) -> None:
    """Migrate in one transaction, so that a failure or a kill leaves the old format intact."""
    connection.execute("BEGIN IMMEDIATE")
    for migration in schema.migrations[stored:wanted]:
        migration(connection)
    connection.execute(f"PRAGMA application_id = {schema.application_id}")
    connection.execute(f"PRAGMA user_version = {wanted}")
    connection.execute("COMMIT")
