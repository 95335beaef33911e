"""Whether two pages have most of their wording in common, and which of them to keep."""

import re
from collections.abc import Mapping

from rapidfuzz.distance import Indel

from quietwork_sidecar.graphs.canonical_modifications.subjects import all_words, is_provisional
from quietwork_sidecar.graphs.overlap import Corpus, resemblance, shingles_of
from quietwork_sidecar.values import IndexedPage

LEAST_RESEMBLANCE = 0.6
FEWEST_SHINGLES = 15
# More pages than this that are all the same are a template that nobody has filled in.
MOST_COPIES = 4
# A page with this many times the other's words is kept, unless it is marked as provisional.
FULLER = 1.15

Inbound = Mapping[str, set[str]]


def shortlist(corpus: Corpus) -> list[list[str]]:
    """Groups of pages that may be alike."""
    sizes = corpus.sample_sizes
    return [group for group in corpus.copies if len(group) <= MOST_COPIES] + [
        list(pair)
        for pair, count in corpus.shared.most_common()
        if count >= 0.35 * max(map(sizes.__getitem__, pair))
    ]


def likeness(a: IndexedPage, b: IndexedPage, corpus: Corpus) -> float:
    """Zero unless it is enough for duplicates."""
    ours, theirs = shingles_of(a.body), shingles_of(b.body)
    if len(ours & theirs) < FEWEST_SHINGLES or corpus.is_boilerplate(ours & theirs):
        return 0
    words = ([word.lower() for word in all_words(page)] for page in (a, b))
    alike = min(resemblance(ours, theirs), Indel.normalized_similarity(*words))
    return alike if alike >= LEAST_RESEMBLANCE else 0


def best_first(pages: list[IndexedPage], inbound: Inbound) -> list[IndexedPage]:
    sizes = {page.path: len(all_words(page)) for page in pages}

    def claim(page: IndexedPage) -> tuple[bool, bool, bool, int, int, int]:
        is_full = FULLER * sizes[page.path] >= max(sizes.values())
        is_numbered = bool(re.search(r" \(?\d\)?$", page.stem))
        return (
            *(not is_provisional(page), is_full, not is_numbered),
            *(len(inbound.get(page.path, ())), sizes[page.path], -len(page.path)),
        )

    return sorted(pages, key=claim, reverse=True)
