"""Three or more pages that are mostly one text. What many pages have is otherwise a template's."""

import json
import sqlite3
from collections import Counter
from itertools import combinations

import numpy as np

from quietwork_sidecar.graphs.postings import Postings

# More pages than this that are alike are a template's, unless they all have one name.
MOST_COPIES = 4
MOST_NAMESAKES = 10
# Of the sampled shingles of each of two pages, for them to be compared in full.
LEAST_SHARED = 0.35


def are_few(bare_names: list[str]) -> bool:
    return len(bare_names) <= (MOST_NAMESAKES if len(set(bare_names)) == 1 else MOST_COPIES)


def find_groups(db: sqlite3.Connection, repeats: Postings) -> list[set[str]]:
    """Their paths. `repeats` is in the order of its shingles."""
    _, firsts, counts = np.unique(repeats["shingle"], return_index=True, return_counts=True)
    few, pages = (counts >= 3) & (counts <= MOST_NAMESAKES), repeats["page"]
    owners = Counter(
        tuple(sorted(pages[first : first + count].tolist()))
        for first, count in zip(firsts[few].tolist(), counts[few].tolist(), strict=True)
    )
    query = """SELECT id, path, bare_name, size FROM samples
        WHERE id IN (SELECT value FROM json_each(?))"""
    rows = db.execute(query, (json.dumps(list({page for some in owners for page in some})),))
    paths, names, sizes = dict[int, str](), dict[int, str](), dict[int, int]()
    for page, *row in rows:
        paths[page], names[page], sizes[page] = row
    shared = Counter[tuple[int, int]]()
    for some, count in owners.items():
        if are_few([names[page] for page in some]):
            shared.update(dict.fromkeys(combinations(some, 2), count))
    groups: dict[int, frozenset[int]] = {}
    for (a, b), count in shared.items():
        if count >= LEAST_SHARED * max(sizes[a], sizes[b]):
            group = frozenset({a, b}).union(groups.get(a, ()), groups.get(b, ()))
            groups |= dict.fromkeys(group, group)
    chosen = (group for group in set(groups.values()) if are_few([names[page] for page in group]))
    return sorted(({paths[page] for page in group} for group in chosen), key=min)
