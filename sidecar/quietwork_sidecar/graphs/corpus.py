"""Which pages share text, by a sample of their shingles. Those are then compared in full."""

import json
import sqlite3
from collections import Counter, defaultdict
from dataclasses import dataclass

import numpy as np

from quietwork_markdown.language.shingles import sampled
from quietwork_sidecar.graphs import near_copies, postings
from quietwork_sidecar.graphs.keeping import while_unchanged
from quietwork_sidecar.graphs.postings import Numbers
from quietwork_sidecar.graphs.samples import from_samples, ids_where
from quietwork_sidecar.line import Line


@dataclass
class Corpus:
    pages: int
    shared: Counter[tuple[str, str]]
    """For pairs of pages, how many sampled shingles those two alone have."""
    sample_sizes: dict[str, int]
    """Of the pages in those pairs."""
    boilerplate: set[int]
    """What a template or three pages have is no sign that any two are related."""
    copies: list[list[str]]
    """Groups of pages with the very same words."""
    near_copies: list[set[str]]
    """Groups of a few pages that are mostly one text, which then is no boilerplate to them."""
    namesakes: list[list[str]]
    """Groups of pages with one bare name, of which at least one is provisional."""

    def is_boilerplate(self, shingles: set[int]) -> bool:
        sample = sampled(shingles)
        return 2 * len(self.boilerplate.intersection(sample)) > len(sample)


@while_unchanged
async def read_corpus(line: Line) -> Corpus:
    return await from_samples(line, _corpus)


def _corpus(db: sqlite3.Connection) -> Corpus:
    copies = _groups(db, "words", "GROUP BY words HAVING count(*) > 1")
    namesakes = _groups(db, "bare_name", "WHERE is_provisional")
    compared, repeats = ids_where(db, "words NOT NULL"), postings.repeats(db)
    later_copies = [page for group in copies for page in list(group)[1:]]
    counted = postings.of_pages(repeats, compared[~np.isin(compared, later_copies)])
    twice, thrice = _repeated(counted["shingle"], 2), _repeated(counted["shingle"], 3)
    in_templates = postings.of_pages(repeats, ids_where(db, "is_template"))["shingle"]
    in_pages = postings.of_pages(repeats, compared)["shingle"]
    boilerplate = np.union1d(thrice, np.intersect1d(in_templates, in_pages))
    owners = counted["page"][np.isin(counted["shingle"], np.setdiff1d(twice, boilerplate))].tolist()
    query = "SELECT id, path, size FROM samples WHERE id IN (SELECT value FROM json_each(?))"
    rows = db.execute(query, (json.dumps(list(set(owners))),)).fetchall()
    paths = list(map({page: path for page, path, _ in rows}.__getitem__, owners))
    twos = zip(paths[::2], paths[1::2], strict=True)
    alike = near_copies.find_groups(db, counted[~np.isin(counted["shingle"], in_templates)])
    copies_of = {next(iter(group.values())): group.values() for group in copies}
    pairs = sorted((max(two), min(two)) for two in twos)
    return Corpus(
        pages=len(compared),
        shared=Counter((first, second) for second, first in pairs),
        sample_sizes={path: size for _, path, size in rows},
        boilerplate=set(boilerplate.tolist()),
        copies=[list(group.values()) for group in copies],
        near_copies=[
            {copy for path in group for copy in copies_of.get(path, [path])} for group in alike
        ],
        namesakes=[list(group.values()) for group in namesakes],
    )


def _groups(db: sqlite3.Connection, column: str, which: str) -> list[dict[int, str]]:
    """The paths, by id and in order, of the pages that have each chosen value of the column."""
    query = f"""SELECT {column}, id, path FROM samples
        WHERE {column} IN (SELECT {column} FROM samples {which}) ORDER BY +path"""
    groups = defaultdict[object, dict[int, str]](dict)
    for value, page, path in db.execute(query):
        groups[value][page] = path
    return list(groups.values())


def _repeated(ordered: Numbers, times: int) -> Numbers:
    """Those that are there at least so many times."""
    later = ordered[times - 1 :]
    found: Numbers = later[later == ordered[: len(later)]]
    return found
