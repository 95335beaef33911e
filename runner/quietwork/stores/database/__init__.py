"""Managing a SQLite file: one writer thread, group commit, migrations, backup and repair."""

from quietwork.stores.database.bulk import bulk_execute
from quietwork.stores.database.file import BackupTables, Schema, shrink
from quietwork.stores.database.writer import Database

__all__ = ["BackupTables", "Database", "Schema", "bulk_execute", "shrink"]
