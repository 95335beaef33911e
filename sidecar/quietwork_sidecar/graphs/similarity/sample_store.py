"""`samples.db`: a cache of each page's sampled shingles, so that only changed pages are read again.

If the file is unusable it is rebuilt, and if that fails too the samples are computed in memory.
"""

import json
import logging
import os
import sqlite3
import sys
from collections.abc import Callable
from contextlib import closing, suppress
from typing import NamedTuple, TypeVar

import numpy as np

from quietwork_markdown.copy_names import bare_name, is_provisional
from quietwork_markdown.language.shingles import fingerprint
from quietwork_sidecar.graphs.catalogue import read_catalogue
from quietwork_sidecar.graphs.similarity import shingle_index
from quietwork_sidecar.graphs.similarity.shingle_index import IntArray
from quietwork_sidecar.indexed_pages import IndexedPage, PageInfo
from quietwork_sidecar.runtime_client import RuntimeClient

log = logging.getLogger(__name__)

T = TypeVar("T")

# Raise the first number after any change to what is stored. Python's version is included because a
# shingle is computed with `hash`, which may change between versions.
CACHE_VERSION = 2 * 10_000 + 100 * sys.version_info.major + sys.version_info.minor
BATCH_SIZE = 500

_SETUP = f"""
BEGIN;
DROP TABLE IF EXISTS samples;
DROP TABLE IF EXISTS postings;
DROP TABLE IF EXISTS repeats;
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
CREATE INDEX samples_by_words ON samples (words);
{shingle_index.TABLES}
PRAGMA user_version = {CACHE_VERSION};
COMMIT;
"""
_VERSIONS = "SELECT json_group_object(path, version) FROM samples"


class _Sample(NamedTuple):
    version: str
    is_template: bool
    is_provisional: bool
    bare_name: str
    words: bytes | None
    shingles: IntArray


async def query_samples(client: RuntimeClient, read: Callable[[sqlite3.Connection], T]) -> T:
    """Bring the samples up to date with the catalogue, then call `read` on the database."""
    file = client.state_folder / "samples.db"
    for _ in range(2):
        try:
            os.close(os.open(file, os.O_CREAT | os.O_RDONLY, 0o600))
            return await _update_and_query(str(file), client, read)
        except (sqlite3.Error, OSError, ValueError, TypeError) as error:
            log.warning("%s is made afresh: %s", file, error)
            with suppress(OSError):
                file.unlink()
    return await _update_and_query(":memory:", client, read)


def ids_where(db: sqlite3.Connection, condition: str) -> IntArray:
    (ids,) = db.execute(f"SELECT group_concat(id) FROM samples WHERE {condition}").fetchone()
    return np.fromstring(ids or "", np.int64, sep=",")


async def _update_and_query(
    database: str, client: RuntimeClient, read: Callable[[sqlite3.Connection], T]
) -> T:
    pages = (await client.cached(read_catalogue)).pages
    with closing(sqlite3.connect(database)) as db:
        if db.execute("PRAGMA user_version").fetchone() != (CACHE_VERSION,):
            db.executescript(_SETUP)
        stored = json.loads(db.execute(_VERSIONS).fetchone()[0])
        wanted = [p for p, page in pages.items() if stored.pop(p, None) != _version(page)]
        fresh: dict[str, _Sample] = {}
        for start in range(0, len(wanted), BATCH_SIZE):
            batch = await client.read_pages(
                wanted[start : start + BATCH_SIZE], links="none", fields=False
            )
            fresh |= {path: _sample(page) for path, page in batch.items()}
        with db:
            _replace(db, [*stored, *wanted], fresh)
        return read(db)


def _version(page: PageInfo) -> str:
    return page.role + page.hash


def _sample(page: IndexedPage) -> _Sample:
    words, shingles = fingerprint(page.body)
    return _Sample(
        version=_version(page),
        is_template=page.role == "template",
        is_provisional=is_provisional(page.path),
        bare_name=bare_name(page.stem),
        words=words if page.is_content and shingles else None,
        shingles=np.array(shingles, np.int64),
    )


def _replace(db: sqlite3.Connection, outdated: list[str], fresh: dict[str, _Sample]) -> None:
    db.executemany("DELETE FROM samples WHERE path = ?", zip(outdated))
    insert, added = "INSERT OR REPLACE INTO samples VALUES (NULL, ?, ?, ?, ?, ?, ?, ?)", {}
    for path, sample in fresh.items():
        row = db.execute(insert, (path, *sample[:-1], len(sample.shingles)))
        added[row.lastrowid or 0] = sample.shingles
    if added:
        shingle_index.add(db, added, ids_where(db, "true"))
