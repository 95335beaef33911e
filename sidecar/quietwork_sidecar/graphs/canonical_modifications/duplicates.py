"""Whether two pages have most of their wording in common, and which of them to keep."""

import re
from itertools import permutations

from rapidfuzz.distance import Indel

from quietwork_markdown.copy_names import bare_name, is_named_as_copy, is_provisional
from quietwork_markdown.historical import is_historical_page
from quietwork_markdown.language.shingles import jaccard_similarity, shingles_of
from quietwork_markdown.language.vocabulary import ISO_DATE
from quietwork_markdown.language.words import body_words
from quietwork_markdown.paths import stem_of
from quietwork_markdown.tool_fields import MODIFIED_DATE_FIELD
from quietwork_sidecar.graphs.catalogue import Catalogue
from quietwork_sidecar.graphs.corpus import Corpus
from quietwork_sidecar.graphs.near_copies import LEAST_SHARED, MOST_NAMESAKES, are_few
from quietwork_sidecar.values import IndexedPage

LEAST_RESEMBLANCE = 0.6
# Of the words of a page and of one that is named as its copy or draft, in order.
LEAST_MARKED = 0.75
FEWEST_SHINGLES = 15
# A page with this many times the other's words is kept, unless it is marked as provisional.
FULLER = 1.15
# In seconds. Pages that were saved closer together came in one checkout or one sync.
NEWER = 60


def shortlist(corpus: Corpus, catalogue: Catalogue) -> list[list[str]]:
    """Groups of pages that may be alike, by their text or by their names."""
    sizes, listed = corpus.sample_sizes, catalogue.pages
    namesakes = (
        [listed[path] for path in paths if path in listed and listed[path].is_content]
        for paths in corpus.namesakes
    )
    return [
        *(
            group
            for group in (*map(sorted, corpus.near_copies), *corpus.copies)
            if are_few([bare_name(stem_of(path)) for path in group])
        ),
        *(
            [original.path, page.path]
            for pages in namesakes
            if 1 < len(pages) <= MOST_NAMESAKES
            for original, page in permutations(pages, 2)
            if is_named_as_copy(page.path, original.path)
        ),
        *(
            list(pair)
            for pair, count in corpus.shared.most_common()
            if count >= LEAST_SHARED * max(map(sizes.__getitem__, pair))
        ),
    ]


def likeness(a: IndexedPage, b: IndexedPage, corpus: Corpus) -> float:
    """Zero unless it is enough for duplicates."""
    words = [[word.lower() for word in body_words(page.body)] for page in (a, b)]
    alike = Indel.normalized_similarity(*words)
    if is_named_as_copy(a.path, b.path) or is_named_as_copy(b.path, a.path):
        # Code counts too, and so does text that its other drafts have.
        is_enough = alike >= LEAST_MARKED and min(map(len, words)) >= FEWEST_SHINGLES
        return alike if is_enough else 0
    ours, theirs = shingles_of(a.body), shingles_of(b.body)
    if len(ours & theirs) < FEWEST_SHINGLES:
        return 0
    are_copies = any({a.path, b.path} <= group for group in corpus.near_copies)
    if not are_copies and corpus.is_boilerplate(ours & theirs):
        return 0
    alike = min(jaccard_similarity(ours, theirs), alike)
    return alike if alike >= LEAST_RESEMBLANCE else 0


def best_first(pages: list[IndexedPage], catalogue: Catalogue) -> list[IndexedPage]:
    """The one that the author uses comes before the one that says most."""
    words = {page.path: body_words(page.body) for page in pages}
    most, newest = max(map(len, words.values())), _newest(pages, catalogue)

    def claim(page: IndexedPage) -> tuple[int, ...]:
        size, links = len(words[page.path]), set(page.linked_from) - words.keys()
        is_past = is_historical_page(page.path, page.title, page.role)
        is_numbered = bool(re.search(r" \(?\d\)?$", page.stem))
        # A copy is newer than its original, which counts for nothing until it has been changed.
        is_new = any(words[page.path] == words[path] for path in newest)
        return (
            *(
                not is_provisional(page.path),
                not is_past,
                bool(links),
                is_new,
                FULLER * size >= most,
            ),
            *(not is_numbered, len(links), size, -len(page.path)),
        )

    return sorted(pages, key=claim, reverse=True)


def _newest(pages: list[IndexedPage], catalogue: Catalogue) -> list[str]:
    """By their own fields if all have one, since a checkout gives every file a new time."""
    dates = {
        page.path: str(value)
        for page in pages
        for name, value in page.fields.items()
        if MODIFIED_DATE_FIELD.fullmatch(name) and re.match(rf"{ISO_DATE}|\d{{10}}", str(value))
    }
    if len(dates) == len(pages):
        return [path for path, date in dates.items() if date == max(dates.values())]
    saved = {page.path: catalogue.pages[page.path].saved for page in pages}
    return [path for path, at in saved.items() if at + NEWER > max(saved.values())]
