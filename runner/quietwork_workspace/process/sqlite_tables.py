"""Gives sqlite-utils' `Table` for a job's connection. No other module imports sqlite-utils.

Use it for plain rows. Anything done for each page or link is SQL, which is several times faster.
Do not call `upsert`: it tests SQLite's features by creating and dropping a table.
"""

import sqlite3
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Self


class _RefusingFinder:
    """An import finder that hides some modules from the thread that created it."""

    def __init__(self, names: tuple[str, ...]) -> None:
        self._names, self._thread = names, threading.get_ident()

    def find_spec(self, name: str, path: object, target: object = None) -> None:
        if name in self._names and threading.get_ident() == self._thread:
            raise ModuleNotFoundError(f"{name} is hidden during this import", name=name)


@contextmanager
def _without_importing(*names: str) -> Iterator[None]:
    # The list is swapped, because shifting it could make another thread's import skip a finder.
    finder, original = _RefusingFinder(names), sys.meta_path
    sys.meta_path = [finder, *original]
    try:
        yield
    finally:
        original[:] = [other for other in sys.meta_path if other is not finder]
        sys.meta_path = original


# sqlite-utils loads these if it can, and numpy alone adds a fifth to an idle runtime's memory.
with _without_importing("numpy", "pandas"):
    from sqlite_utils.db import Database, Table


class _Database(Database):
    @contextmanager
    def atomic(self) -> Iterator[Self]:
        """Do nothing: the writer thread begins, commits and rolls back."""
        yield self


class _Table(Table):
    def exists(self) -> bool:
        """Let SQLite report a missing table. sqlite-utils would read it as empty, or create it."""
        return True


def table(db: sqlite3.Connection, name: str) -> Table:
    return _Table(_Database(db, recursive_triggers=False, execute_plugins=False), name)
