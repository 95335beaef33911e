import sqlite3
from contextlib import closing

import pytest

from quietwork.stores.database import bulk_execute
from quietwork.stores.database.bulk import MAX_ROWS


@pytest.mark.parametrize("count", [0, 1, 7, MAX_ROWS, 2 * MAX_ROWS + 3])
def test_every_row_is_written_once_and_in_order(count):
    rows = [(None, n, n % 70 or None, f"'); VALUES ... ? {n}") for n in range(count)]
    with closing(sqlite3.connect(":memory:")) as db:
        db.execute("CREATE TABLE t (a, b, c, d)")
        assert bulk_execute(db, "INSERT INTO t VALUES ...", rows) == count
        assert db.execute("SELECT * FROM t ORDER BY rowid").fetchall() == rows
