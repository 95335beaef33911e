"""`samples.db`, where the sidecar keeps what it has taken from each page's text.

Checks that compare pages use it, so that only saved pages are read again. If the file is unusable
it is rebuilt, and if that fails too the work is done in memory.
"""

import logging
import os
import sqlite3
import sys
from collections.abc import Awaitable, Callable
from contextlib import closing, suppress
from typing import TypeVar

from quietwork_sidecar.graphs.checks import read_changes
from quietwork_sidecar.runtime_client import RuntimeClient

log = logging.getLogger(__name__)

T = TypeVar("T")

# Raise the first number after any change to what is stored. Python's version is included because a
# shingle is computed with `hash`, which may change between versions.
FORMAT = 3 * 10_000 + 100 * sys.version_info.major + sys.version_info.minor

_SETUP = f"""
BEGIN;
-- For `samples` and for `mentions`, the index's revision that they are up to date with.
CREATE TABLE revisions (name TEXT PRIMARY KEY, revision INTEGER NOT NULL);
CREATE TABLE samples (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    path TEXT NOT NULL UNIQUE,
    version TEXT NOT NULL,  -- its role and its hash
    is_template INTEGER NOT NULL,
    is_provisional INTEGER NOT NULL,
    bare_name TEXT NOT NULL,
    words BLOB,  -- their digest; NULL unless it is content, and has shingles
    size INTEGER NOT NULL
);
CREATE INDEX samples_by_words ON samples (words, path);
CREATE INDEX samples_by_name ON samples (bare_name);
CREATE INDEX provisional_samples ON samples (bare_name) WHERE is_provisional;
CREATE INDEX template_samples ON samples (id) WHERE is_template;
CREATE TABLE postings (bucket INTEGER PRIMARY KEY, postings BLOB NOT NULL);
-- Only the postings whose shingle is in more than one page.
CREATE TABLE repeats (bucket INTEGER PRIMARY KEY, postings BLOB NOT NULL);
CREATE TABLE linkable_names (name TEXT PRIMARY KEY, path TEXT NOT NULL, is_alias INTEGER NOT NULL);
CREATE TABLE mentions (path TEXT PRIMARY KEY, uses TEXT NOT NULL);  -- JSON: how it uses each name
PRAGMA user_version = {FORMAT};
COMMIT;
"""


async def with_summaries(
    client: RuntimeClient, work: Callable[[sqlite3.Connection], Awaitable[T]]
) -> T:
    file = client.state_folder / "samples.db"
    for _ in range(2):
        try:
            os.close(os.open(file, os.O_CREAT | os.O_RDONLY, 0o600))
            return await _open_and_work(str(file), work)
        except (sqlite3.Error, OSError, ValueError, TypeError) as error:
            log.warning("%s is made afresh: %s", file, error)
            with suppress(OSError):
                file.unlink()
    return await _open_and_work(":memory:", work)


async def saved_since_update(
    client: RuntimeClient, db: sqlite3.Connection, table: str
) -> list[str] | None:
    """The only pages whose rows may be outdated, or None if any may be."""
    changes = await client.cached(read_changes)
    row = db.execute("SELECT revision FROM revisions WHERE name = ?", (table,)).fetchone()
    is_recent = row and client.request.since <= row[0] <= changes.revision
    return list(changes.pages) if is_recent and not changes.everything else None


async def record_update(client: RuntimeClient, db: sqlite3.Connection, table: str) -> None:
    """Commit the table's changes."""
    revision = (await client.cached(read_changes)).revision
    db.execute("INSERT OR REPLACE INTO revisions VALUES (?, ?)", (table, revision))
    db.commit()


async def _open_and_work(database: str, work: Callable[[sqlite3.Connection], Awaitable[T]]) -> T:
    with closing(sqlite3.connect(database)) as db:
        if (found := db.execute("PRAGMA user_version").fetchone()[0]) not in (0, FORMAT):
            raise ValueError(f"it has format {found}")
        if not found:
            db.executescript(_SETUP)
        return await work(db)
