"""Which pages have each sampled shingle, in buckets, so that a save rewrites only a few of them.

A page that changes gets a new id. What an old id has left in a bucket goes with its next rewriting.
"""

import json
import sqlite3
from collections.abc import Iterable, Mapping
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Numbers: TypeAlias = NDArray[np.int64]
Postings: TypeAlias = NDArray[np.void]

TABLES = """
CREATE TABLE postings (bucket INTEGER PRIMARY KEY, postings BLOB NOT NULL);
-- Those of them whose shingle more than one page has.
CREATE TABLE repeats (bucket INTEGER PRIMARY KEY, postings BLOB NOT NULL);
"""

_POSTING = np.dtype([("shingle", "<i8"), ("page", "<u4")])
# A shingle's bucket is its first 12 bits.
_SHIFT = 52


def add(db: sqlite3.Connection, samples: Mapping[int, Numbers], living: Numbers) -> None:
    """Both are by the ids of pages."""
    new = np.empty(sum(map(len, samples.values())), _POSTING)
    if not len(new):
        return
    new["shingle"] = np.concatenate(list(samples.values()))
    new["page"] = np.repeat(list(samples), list(map(len, samples.values())))
    buckets = np.unique(new["shingle"] >> _SHIFT)
    query = "SELECT postings FROM postings WHERE bucket IN (SELECT value FROM json_each(?))"
    old = _joined(db.execute(query, (json.dumps(buckets.tolist()),)))
    every = np.concatenate([of_pages(old, living), new])
    every = every.take(np.argsort(every["shingle"]))
    same = every["shingle"][1:] == every["shingle"][:-1]
    repeated = every[np.append(same, False) | np.append(False, same)]
    for table, postings in ("postings", every), ("repeats", repeated):
        ends = np.searchsorted(postings["shingle"] >> _SHIFT, buckets, side="right").tolist()
        parts = (postings[a:b].tobytes() for a, b in zip([0, *ends], ends, strict=False))
        rows = zip(buckets.tolist(), parts, strict=True)
        db.executemany(f"INSERT OR REPLACE INTO {table} VALUES (?, ?)", rows)


def repeats(db: sqlite3.Connection) -> Postings:
    """In the order of their shingles. Some may be of pages that have gone."""
    return _joined(db.execute("SELECT postings FROM repeats ORDER BY bucket"))


def of_pages(postings: Postings, ids: Numbers) -> Postings:
    return postings[np.isin(postings["page"], ids)]


def _joined(rows: Iterable[tuple[bytes]]) -> Postings:
    return np.frombuffer(b"".join(row[0] for row in rows), _POSTING)
