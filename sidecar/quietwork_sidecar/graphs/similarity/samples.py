"""Keeps each page's sampled shingles in `samples.db` up to date."""

import json
import sqlite3
from typing import NamedTuple

import numpy as np

from quietwork_markdown.copy_names import bare_name, is_provisional
from quietwork_markdown.language.shingles import fingerprint
from quietwork_sidecar.graphs.catalogue import read_catalogue
from quietwork_sidecar.graphs.page_summaries import record_update, saved_since_update
from quietwork_sidecar.graphs.similarity import shingle_index
from quietwork_sidecar.graphs.similarity.shingle_index import IntArray
from quietwork_sidecar.indexed_pages import IndexedPage, PageInfo
from quietwork_sidecar.runtime_client import RuntimeClient

BATCH_SIZE = 500


class _Sample(NamedTuple):
    version: str
    is_template: bool
    is_provisional: bool
    bare_name: str
    words: bytes | None
    shingles: IntArray


def ids_where(db: sqlite3.Connection, condition: str) -> IntArray:
    (ids,) = db.execute(f"SELECT group_concat(id) FROM samples WHERE {condition}").fetchone()
    return np.fromstring(ids or "", np.int64, sep=",")


async def update_samples(client: RuntimeClient, db: sqlite3.Connection) -> None:
    gone = dict[str, str]()
    if (wanted := await saved_since_update(client, db, "samples")) is None:
        pages = (await client.cached(read_catalogue)).pages
        (versions,) = db.execute("SELECT json_group_object(path, version) FROM samples").fetchone()
        gone = json.loads(versions)
        wanted = [path for path, page in pages.items() if gone.pop(path, None) != _version(page)]
    fresh: dict[str, _Sample] = {}
    for start in range(0, len(wanted), BATCH_SIZE):
        paths = wanted[start : start + BATCH_SIZE]
        batch = await client.read_pages(paths, links="none", fields=False)
        fresh |= {path: _sample(page) for path, page in batch.items()}
    _replace(db, [*gone, *wanted], fresh)
    await record_update(client, db, "samples")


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
