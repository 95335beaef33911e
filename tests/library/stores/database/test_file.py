import shutil
import sqlite3
import stat
import sys
from contextlib import closing

import pytest

from quietwork import StorageError
from quietwork.stores.database.file import Schema, connect, sql_script

FIRST = "CREATE TABLE t (a);\nINSERT INTO t VALUES ('kept');\n"
SECOND = "ALTER TABLE t ADD COLUMN b;\n"


def schema(*migrations):
    return Schema("test", application_id=7, migrations=[*map(sql_script, migrations)])


@pytest.fixture
def path(tmp_path):
    return tmp_path / ("a #% b.db" if sys.platform == "win32" else "a #?% b.db")


def test_a_file_is_private_and_fully_synced(path):
    with closing(connect(path, schema(FIRST))) as db:
        names = "journal_mode", "synchronous", "foreign_keys", "user_version"
        assert [db.execute(f"PRAGMA {name}").fetchone()[0] for name in names] == ["wal", 2, 1, 1]
    assert sys.platform == "win32" or stat.S_IMODE(path.stat().st_mode) == 0o600


def test_a_migrated_file_keeps_its_rows_and_equals_a_fresh_one(path):
    connect(path, schema(FIRST)).close()
    latest, layout = (schema(FIRST, SECOND), "SELECT sql FROM sqlite_master ORDER BY name")
    with closing(connect(path, latest)) as old, closing(connect(None, latest)) as fresh:
        assert old.execute("SELECT * FROM t").fetchall() == [("kept", None)]
        assert old.execute(layout).fetchall() == fresh.execute(layout).fetchall()


def test_a_migration_that_fails_leaves_the_old_format(path):
    connect(path, schema(FIRST)).close()
    with pytest.raises(sqlite3.OperationalError):
        connect(path, schema(FIRST, SECOND + "DROP TABLE missing;\n"))
    with closing(connect(path, schema(FIRST))) as db:
        assert db.execute("SELECT * FROM t").fetchall() == [("kept",)]


def test_a_newer_format_is_left_untouched_even_with_a_log_from_a_crash(path, tmp_path):
    copies = [path, path.with_name(f"{path.name}-wal")]
    with closing(connect(tmp_path / "live.db", schema(FIRST, SECOND))):
        for name, copy in zip(("live.db", "live.db-wal"), copies, strict=True):
            shutil.copy(tmp_path / name, copy)
    before = [copy.read_bytes() for copy in copies]
    with pytest.raises(StorageError, match="has format 2, and this Quietwork reads up to 1"):
        connect(path, schema(FIRST))
    assert [copy.read_bytes() for copy in copies] == before
