"""`samples.db`: each page's sampled shingles, so that only a page that has changed is read again.

It holds nothing of its own. One that cannot be used is made afresh, or done without.
"""

import logging
import os
import sqlite3
import sys
from array import array
from collections.abc import Collection, Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import TypeAlias

from quietwork_sidecar.graphs.overlap import sample_of
from quietwork_sidecar.line import Line
from quietwork_sidecar.values import Entry

log = logging.getLogger(__name__)

# Raise the first with any change to `sample_of`. A shingle is a hash, which Python may change.
RULES = 1 * 10_000 + 100 * sys.version_info.major + sys.version_info.minor
PAGES_AT_ONCE = 500

_SETUP = f"""
DROP TABLE IF EXISTS samples;
CREATE TABLE samples (
    path TEXT PRIMARY KEY, hash TEXT NOT NULL, words BLOB NOT NULL, shingles BLOB NOT NULL
);
PRAGMA user_version = {RULES};
"""

Sample: TypeAlias = tuple[str, bytes, bytes]
"""The page's hash, the digest of its words, and its shingles as 64-bit integers."""


async def read_samples(line: Line, pages: Mapping[str, Entry]) -> dict[str, Sample]:
    file = line.state / "samples.db"
    samples = _load(file)
    gone = samples.keys() - pages.keys()
    wanted = [p for p, page in pages.items() if p not in samples or samples[p][0] != page.hash]
    fresh: dict[str, Sample] = {}
    for start in range(0, len(wanted), PAGES_AT_ONCE):
        some = await line.pages(wanted[start : start + PAGES_AT_ONCE], links="none", fields=False)
        for path, page in some.items():
            words, shingles = sample_of(page.body)
            fresh[path] = page.hash, words, array("q", shingles).tobytes()
    if fresh or gone:
        _save(file, fresh, gone)
    return samples | fresh


def _load(file: Path) -> dict[str, Sample]:
    try:
        with _opened(file) as db:
            whole = """SELECT * FROM samples WHERE typeof(shingles) = 'blob'
                AND length(shingles) % 8 = 0"""
            return {row[0]: row[1:] for row in db.execute(whole)}
    except (sqlite3.Error, OSError) as error:
        log.warning("%s is made afresh: %s", file, error)
        with suppress(OSError):
            file.unlink()
        return {}


def _save(file: Path, fresh: Mapping[str, Sample], gone: Collection[str]) -> None:
    try:
        with _opened(file) as db, db:
            db.executemany("DELETE FROM samples WHERE path = ?", zip(gone))
            rows = ((path, *sample) for path, sample in fresh.items())
            db.executemany("INSERT OR REPLACE INTO samples VALUES (?, ?, ?, ?)", rows)
    except (sqlite3.Error, OSError) as error:
        log.warning("%s was not written: %s", file, error)


@contextmanager
def _opened(file: Path) -> Iterator[sqlite3.Connection]:
    os.close(os.open(file, os.O_CREAT | os.O_RDONLY, 0o600))
    with closing(sqlite3.connect(file)) as db:
        if db.execute("PRAGMA user_version").fetchone() != (RULES,):
            db.executescript(_SETUP)
        yield db
