"""Whether two pages have most of their wording in common, and which of them to keep."""

import re
from itertools import permutations

from rapidfuzz.distance import Indel

from quietwork_sidecar.graphs.canonical_modifications.subjects import all_words
from quietwork_sidecar.graphs.catalogue import Catalogue
from quietwork_sidecar.graphs.corpus import Corpus
from quietwork_sidecar.graphs.marks import is_marked_copy, is_provisional
from quietwork_sidecar.graphs.overlap import resemblance, shingles_of
from quietwork_sidecar.values import IndexedPage

LEAST_RESEMBLANCE = 0.6
# Of the words of a page and of one that is named as its copy or draft, in order.
LEAST_MARKED = 0.75
FEWEST_SHINGLES = 15
# More pages than this that are all the same are a template that nobody has filled in.
MOST_COPIES = 4
MOST_NAMESAKES = 10
# A page with this many times the other's words is kept, unless it is marked as provisional.
FULLER = 1.15


def shortlist(corpus: Corpus, catalogue: Catalogue) -> list[list[str]]:
    """Groups of pages that may be alike, by their text or by their names."""
    sizes, listed = corpus.sample_sizes, catalogue.pages
    namesakes = (
        [listed[path] for path in paths if path in listed and listed[path].is_content]
        for paths in corpus.namesakes
    )
    return [
        *(group for group in corpus.copies if len(group) <= MOST_COPIES),
        *(
            [original.path, page.path]
            for pages in namesakes
            if 1 < len(pages) <= MOST_NAMESAKES
            for original, page in permutations(pages, 2)
            if is_marked_copy(page, original)
        ),
        *(
            list(pair)
            for pair, count in corpus.shared.most_common()
            if count >= 0.35 * max(map(sizes.__getitem__, pair))
        ),
    ]


def likeness(a: IndexedPage, b: IndexedPage, corpus: Corpus) -> float:
    """Zero unless it is enough for duplicates."""
    words = [[word.lower() for word in all_words(page)] for page in (a, b)]
    alike = Indel.normalized_similarity(*words)
    if is_marked_copy(a, b) or is_marked_copy(b, a):
        # Code counts too, and so does text that its other drafts have.
        is_enough = alike >= LEAST_MARKED and min(map(len, words)) >= FEWEST_SHINGLES
        return alike if is_enough else 0
    ours, theirs = shingles_of(a.body), shingles_of(b.body)
    if len(ours & theirs) < FEWEST_SHINGLES or corpus.is_boilerplate(ours & theirs):
        return 0
    alike = min(resemblance(ours, theirs), alike)
    return alike if alike >= LEAST_RESEMBLANCE else 0


def best_first(pages: list[IndexedPage]) -> list[IndexedPage]:
    sizes = {page.path: len(all_words(page)) for page in pages}

    def claim(page: IndexedPage) -> tuple[bool, bool, bool, int, int, int]:
        is_full = FULLER * sizes[page.path] >= max(sizes.values())
        is_numbered = bool(re.search(r" \(?\d\)?$", page.stem))
        return (
            *(not is_provisional(page), is_full, not is_numbered),
            *(len(page.linked_from), sizes[page.path], -len(page.path)),
        )

    return sorted(pages, key=claim, reverse=True)
