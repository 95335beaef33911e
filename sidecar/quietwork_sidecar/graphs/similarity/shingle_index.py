"""An inverted index from sampled shingles to pages, in `samples.db`.

A posting is a (shingle, page id) pair. Postings are stored in buckets, so that a save rewrites only
a few. A changed page gets a new id, and the old id's postings are dropped when their bucket is next
rewritten.
"""

import json
import sqlite3
from collections.abc import Iterable, Mapping
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

IntArray: TypeAlias = NDArray[np.int64]
Postings: TypeAlias = NDArray[np.void]

_POSTING = np.dtype([("shingle", "<i8"), ("page", "<u4")])
# A shingle's bucket is its first 12 bits.
_BUCKET_SHIFT = 52


def add(db: sqlite3.Connection, samples: Mapping[int, IntArray], current_ids: IntArray) -> None:
    """Index each page's shingles, by page id. Postings of ids not in `current_ids` are dropped."""
    new = np.empty(sum(map(len, samples.values())), _POSTING)
    if not len(new):
        return
    new["shingle"] = np.concatenate(list(samples.values()))
    new["page"] = np.repeat(list(samples), list(map(len, samples.values())))
    buckets = np.unique(new["shingle"] >> _BUCKET_SHIFT)
    query = "SELECT postings FROM postings WHERE bucket IN (SELECT value FROM json_each(?))"
    old = _decode(db.execute(query, (json.dumps(buckets.tolist()),)))
    merged = np.concatenate([only_of_pages(old, current_ids), new])
    merged = merged.take(np.argsort(merged["shingle"]))
    same = merged["shingle"][1:] == merged["shingle"][:-1]
    repeated = merged[np.append(same, False) | np.append(False, same)]
    for table, postings in ("postings", merged), ("repeats", repeated):
        ends = np.searchsorted(postings["shingle"] >> _BUCKET_SHIFT, buckets, side="right").tolist()
        parts = (postings[a:b].tobytes() for a, b in zip([0, *ends], ends, strict=False))
        rows = zip(buckets.tolist(), parts, strict=True)
        db.executemany(f"INSERT OR REPLACE INTO {table} VALUES (?, ?)", rows)


def read_repeats(db: sqlite3.Connection) -> Postings:
    """The postings of shingles that several pages have, sorted. Some may be of deleted pages."""
    return _decode(db.execute("SELECT postings FROM repeats ORDER BY bucket"))


def only_of_pages(postings: Postings, ids: IntArray) -> Postings:
    return postings[np.isin(postings["page"], ids, kind="table")]


def _decode(rows: Iterable[tuple[bytes]]) -> Postings:
    return np.frombuffer(b"".join(row[0] for row in rows), _POSTING)
