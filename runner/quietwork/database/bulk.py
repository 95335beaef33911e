"""Many rows in one statement, which costs half as much as `executemany`."""

import sqlite3
from collections.abc import Sequence
from functools import lru_cache
from itertools import chain

MOST_ROWS = 64


def in_bulk(db: sqlite3.Connection, statement: str, rows: Sequence[Sequence[object]]) -> int:
    """Put the rows where the statement says `VALUES ...`, and return how many it changed."""
    changed = start = 0
    while left := len(rows) - start:
        # Only powers of two, so that few statements are compiled and kept.
        count = min(MOST_ROWS, 1 << (left.bit_length() - 1))
        values = list(chain.from_iterable(rows[start : start + count]))
        changed += db.execute(_expanded(statement, len(rows[0]), count), values).rowcount
        start += count
    return changed


@lru_cache(maxsize=256)
def _expanded(statement: str, width: int, count: int) -> str:
    row = f"({', '.join('?' * width)})"
    return statement.replace("VALUES ...", f"VALUES {', '.join([row] * count)}")
