"""A SQLite file: its one writer thread, group commit and migrations."""

from quietwork.stores.database.bulk import in_bulk
from quietwork.stores.database.file import Kept, Schema, shrink
from quietwork.stores.database.writer import Database

__all__ = ["Database", "Kept", "Schema", "in_bulk", "shrink"]
