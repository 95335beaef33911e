"""A SQLite file: its one writer thread, group commit and migrations."""

from quietwork.database.bulk import in_bulk
from quietwork.database.file import Schema, shrink
from quietwork.database.writer import Database

__all__ = ["Database", "Schema", "in_bulk", "shrink"]
