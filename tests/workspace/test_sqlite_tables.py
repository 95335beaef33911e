"""sqlite-utils is used without its optional imports, its plug-ins or its transactions."""

import sqlite3
import subprocess
import sys
from contextlib import closing

import pytest

from quietwork_workspace.process.sqlite_tables import table

OPEN_THEN_IMPORT = """
import asyncio, pathlib, sys
from quietwork_workspace.ipc.serving import serve_workspace
async def main():
    async with serve_workspace(pathlib.Path(sys.argv[1]), brief=True):
        assert "sqlite_utils" in sys.modules and "numpy" not in sys.modules
        assert not sys.modules["sqlite_utils.plugins"]._plugins_loaded
        import numpy
asyncio.run(main())
"""
IMPORT_FIRST = """
import numpy, sys
finders, before = sys.meta_path, list(sys.meta_path)
import quietwork_workspace.process.sqlite_tables
assert sys.modules["numpy"] is numpy
assert sys.meta_path is finders and finders == before
"""
IMPORT_MEANWHILE = """
import sys
from concurrent.futures import ThreadPoolExecutor
def on_import(event, arguments):
    if event == "import" and arguments[0] == "sqlite_fts4":  # Part-way through sqlite-utils.
        with ThreadPoolExecutor() as pool:
            pool.submit(__import__, "numpy").result()
sys.addaudithook(on_import)
import quietwork_workspace.process.sqlite_tables
assert "numpy" in sys.modules
"""


def test_an_open_workspace_has_loaded_no_numpy_or_plug_in_and_numpy_still_imports(root):
    subprocess.run([sys.executable, "-c", OPEN_THEN_IMPORT, root], check=True)


@pytest.mark.parametrize("script", [IMPORT_FIRST, IMPORT_MEANWHILE], ids=["first", "meanwhile"])
def test_a_host_can_import_numpy_first_or_on_another_thread(script):
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.fixture
def db():
    with closing(sqlite3.connect(":memory:", isolation_level=None)) as db:
        db.execute("CREATE TABLE feeds (url TEXT PRIMARY KEY) WITHOUT ROWID")
        yield db


def test_a_write_is_one_statement_with_no_transaction_or_pragma(db):
    db.set_trace_callback((statements := []).append)
    table(db, "feeds").insert({"url": "a"}, replace=True)
    table(db, "feeds").delete_where("url = ?", ["a"])
    assert [statement.split()[0].upper() for statement in statements] == ["INSERT", "DELETE"]


def test_a_missing_table_is_an_error(db):
    with pytest.raises(sqlite3.OperationalError, match="no such table"):
        list(table(db, "grants").rows)
    with pytest.raises(sqlite3.OperationalError, match="no such table"):
        table(db, "grants").insert({"category": "a"})
