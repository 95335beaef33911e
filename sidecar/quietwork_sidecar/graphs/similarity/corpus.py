"""Estimating from sampled shingles which pages share text, to shortlist pairs to compare."""

import json
import sqlite3
from collections import Counter, defaultdict
from dataclasses import dataclass

import numpy as np

from quietwork_markdown.language.shingles import sampled
from quietwork_sidecar.graphs.cache import cached_until_index_changes
from quietwork_sidecar.graphs.page_summaries import with_summaries
from quietwork_sidecar.graphs.similarity import near_copies, shingle_index
from quietwork_sidecar.graphs.similarity.near_copies import MAX_SAME_NAMED
from quietwork_sidecar.graphs.similarity.samples import ids_where, update_samples
from quietwork_sidecar.graphs.similarity.shingle_index import IntArray
from quietwork_sidecar.runtime_client import RuntimeClient


@dataclass
class Corpus:
    pages: int
    shared: Counter[tuple[str, str]]
    """For each pair of pages, the number of sampled shingles that only those two have."""
    sample_sizes: dict[str, int]
    """The number of sampled shingles of each page in `shared`."""
    boilerplate: set[int]
    """Shingles found in a template or in three or more pages. They do not relate any two pages."""
    copies: list[list[str]]
    """Small groups of pages with exactly the same words."""
    much_copied: set[str]
    """The first page of each larger group."""
    near_copies: list[set[str]]
    """Small groups of pages that are mostly the same.

    Within a group, that text is not boilerplate.
    """
    same_named: list[list[str]]
    """Groups of pages with the same `bare_name`, of which at least one is a copy or a draft."""

    boilerplate_counts: dict[str, int]
    """How many of a page's sampled shingles are boilerplate, for the pages that have some."""

    def is_boilerplate(self, shingles: set[int]) -> bool:
        sample = sampled(shingles)
        return 2 * len(self.boilerplate.intersection(sample)) > len(sample)


@cached_until_index_changes
async def read_corpus(client: RuntimeClient) -> Corpus:
    async def update_and_build(db: sqlite3.Connection) -> Corpus:
        await update_samples(client, db)
        return _build_corpus(db)

    return await with_summaries(client, update_and_build)


def _build_corpus(db: sqlite3.Connection) -> Corpus:
    copies = _groups(db, "words", f"GROUP BY words HAVING count(*) BETWEEN 2 AND {MAX_SAME_NAMED}")
    same_named = _groups(db, "bare_name", "WHERE is_provisional")
    # Pages with exactly the same words count as one.
    query = "SELECT id, min(path), count(*) FROM samples WHERE words NOT NULL GROUP BY words"
    firsts, repeats = db.execute(query).fetchall(), shingle_index.read_repeats(db)
    counted = shingle_index.only_of_pages(repeats, np.array([row[0] for row in firsts], np.int64))
    twice, thrice = _repeated(counted["shingle"], 2), _repeated(counted["shingle"], 3)
    in_templates = shingle_index.only_of_pages(repeats, ids_where(db, "is_template"))["shingle"]
    boilerplate = np.union1d(thrice, np.intersect1d(in_templates, counted["shingle"]))
    owners = counted["page"][np.isin(counted["shingle"], np.setdiff1d(twice, boilerplate))].tolist()
    query = "SELECT id, path, size FROM samples WHERE id IN (SELECT value FROM json_each(?))"
    rows = db.execute(query, (json.dumps(list(set(owners))),)).fetchall()
    paths = list(map({page: path for page, path, _ in rows}.__getitem__, owners))
    owner_pairs = zip(paths[::2], paths[1::2], strict=True)
    alike = near_copies.find_groups(db, counted[~np.isin(counted["shingle"], in_templates)])
    copies_of = {next(iter(group.values())): group.values() for group in copies}
    pairs = sorted((max(two), min(two)) for two in owner_pairs)
    common = counted["page"][np.isin(counted["shingle"], boilerplate)]
    counts = dict(zip(*(it.tolist() for it in np.unique(common, return_counts=True)), strict=True))
    many = {path for _, path, count in firsts if count > MAX_SAME_NAMED}
    return Corpus(
        boilerplate_counts={path: counts[page] for page, path, _ in firsts if page in counts},
        pages=sum(count for *_, count in firsts),
        shared=Counter((first, second) for second, first in pairs),
        sample_sizes={path: size for _, path, size in rows},
        boilerplate=set(boilerplate.tolist()),
        copies=[list(group.values()) for group in copies],
        near_copies=[
            {copy for path in group for copy in copies_of.get(path, [path])} for group in alike
        ],
        much_copied=many,
        same_named=[list(group.values()) for group in same_named],
    )


def _groups(db: sqlite3.Connection, column: str, clause: str) -> list[dict[int, str]]:
    """Group pages by the column's value, for the values that `clause` selects, as {id: path}."""
    query = f"""SELECT {column}, id, path FROM samples
        WHERE {column} IN (SELECT {column} FROM samples {clause}) ORDER BY +path"""
    groups = defaultdict[object, dict[int, str]](dict)
    for value, page, path in db.execute(query):
        groups[value][page] = path
    return list(groups.values())


def _repeated(ordered: IntArray, times: int) -> IntArray:
    """The values that occur at least `times` times in a sorted array."""
    later = ordered[times - 1 :]
    found: IntArray = later[later == ordered[: len(later)]]
    return found
