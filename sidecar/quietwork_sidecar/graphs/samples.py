"""`samples.db`: each page's sampled shingles, so that only a page that has changed is read again.

It holds nothing of its own. One that cannot be used is made afresh, or done without.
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
from quietwork_sidecar.graphs import postings
from quietwork_sidecar.graphs.catalogue import read_catalogue
from quietwork_sidecar.graphs.postings import Numbers
from quietwork_sidecar.line import Line
from quietwork_sidecar.values import IndexedPage, Listed

log = logging.getLogger(__name__)

T = TypeVar("T")

# Raise the first with any change to what is kept. A shingle is a hash, which Python may change.
RULES = 2 * 10_000 + 100 * sys.version_info.major + sys.version_info.minor
PAGES_AT_ONCE = 500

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
{postings.TABLES}
PRAGMA user_version = {RULES};
COMMIT;
"""
_VERSIONS = "SELECT json_group_object(path, version) FROM samples"


class _Sample(NamedTuple):
    version: str
    is_template: bool
    is_provisional: bool
    bare_name: str
    words: bytes | None
    shingles: Numbers


async def from_samples(line: Line, read: Callable[[sqlite3.Connection], T]) -> T:
    """Bring them in step with the catalogue, and read from them."""
    file = line.state / "samples.db"
    for _ in range(2):
        try:
            os.close(os.open(file, os.O_CREAT | os.O_RDONLY, 0o600))
            return await _from(str(file), line, read)
        except (sqlite3.Error, OSError, ValueError, TypeError) as error:
            log.warning("%s is made afresh: %s", file, error)
            with suppress(OSError):
                file.unlink()
    return await _from(":memory:", line, read)


def ids_where(db: sqlite3.Connection, condition: str) -> Numbers:
    (ids,) = db.execute(f"SELECT group_concat(id) FROM samples WHERE {condition}").fetchone()
    return np.fromstring(ids or "", np.int64, sep=",")


async def _from(place: str, line: Line, read: Callable[[sqlite3.Connection], T]) -> T:
    pages = (await line.once(read_catalogue)).pages
    with closing(sqlite3.connect(place)) as db:
        if db.execute("PRAGMA user_version").fetchone() != (RULES,):
            db.executescript(_SETUP)
        kept = json.loads(db.execute(_VERSIONS).fetchone()[0])
        wanted = [p for p, page in pages.items() if kept.pop(p, None) != _version(page)]
        fresh: dict[str, _Sample] = {}
        for start in range(0, len(wanted), PAGES_AT_ONCE):
            some = await line.pages(
                wanted[start : start + PAGES_AT_ONCE], links="none", fields=False
            )
            fresh |= {path: _sample(page) for path, page in some.items()}
        with db:
            _replace(db, [*kept, *wanted], fresh)
        return read(db)


def _version(page: Listed) -> str:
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
        postings.add(db, added, ids_where(db, "true"))
