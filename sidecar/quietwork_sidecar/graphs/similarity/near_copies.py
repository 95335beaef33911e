"""Finding small groups of pages that are mostly the same text.

Text that three or more pages share normally counts as boilerplate, which would hide these groups.
"""

import json
import sqlite3
from collections import Counter
from itertools import combinations

import numpy as np

from quietwork_sidecar.graphs.similarity.shingle_index import Postings

# A larger group of similar pages is taken to come from a template. The limit is higher if they all
# have the same name.
MAX_COPIES = 4
MAX_SAME_NAMED = 10
# The share of each page's sampled shingles that two pages need in common to be compared in full.
MIN_SHARED_FRACTION = 0.35


def is_small_group(bare_names: list[str]) -> bool:
    return len(bare_names) <= (MAX_SAME_NAMED if len(set(bare_names)) == 1 else MAX_COPIES)


def find_groups(db: sqlite3.Connection, repeats: Postings) -> list[set[str]]:
    """Return each group's paths. `repeats` must be sorted by shingle."""
    _, firsts, counts = np.unique(repeats["shingle"], return_index=True, return_counts=True)
    few, pages = (counts >= 3) & (counts <= MAX_SAME_NAMED), repeats["page"]
    owners = Counter(
        tuple(sorted(pages[first : first + count].tolist()))
        for first, count in zip(firsts[few].tolist(), counts[few].tolist(), strict=True)
    )
    query = """SELECT id, path, bare_name, size FROM samples
        WHERE id IN (SELECT value FROM json_each(?))"""
    rows = db.execute(
        query, (json.dumps(list({page for owner_ids in owners for page in owner_ids})),)
    )
    paths, names, sizes = dict[int, str](), dict[int, str](), dict[int, int]()
    for page, *row in rows:
        paths[page], names[page], sizes[page] = row
    shared = Counter[tuple[int, int]]()
    for owner_ids, count in owners.items():
        if is_small_group([names[page] for page in owner_ids]):
            shared.update(dict.fromkeys(combinations(owner_ids, 2), count))
    groups: dict[int, frozenset[int]] = {}
    for (a, b), count in shared.items():
        if count >= MIN_SHARED_FRACTION * max(sizes[a], sizes[b]):
            group = frozenset({a, b}).union(groups.get(a, ()), groups.get(b, ()))
            groups |= dict.fromkeys(group, group)
    chosen = (
        group for group in set(groups.values()) if is_small_group([names[page] for page in group])
    )
    return sorted(({paths[page] for page in group} for group in chosen), key=min)
