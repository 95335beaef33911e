"""Whether two pages have most of their wording in common, and which of them to keep."""

import re
from functools import lru_cache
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
from quietwork_sidecar.graphs.similarity.corpus import Corpus
from quietwork_sidecar.graphs.similarity.near_copies import (
    MAX_SAME_NAMED,
    MIN_SHARED_FRACTION,
    is_small_group,
)
from quietwork_sidecar.indexed_pages import IndexedPage

MIN_SIMILARITY = 0.6
# For a page that is named as a copy or a draft of the other. It compares all their words, in order.
MIN_SIMILARITY_OF_NAMED_COPY = 0.75
MIN_SHINGLES = 15
# A page counts as saying more than another if it has this many times as many words.
LONGER_RATIO = 1.15
# Pages saved closer together than this came from one checkout or sync, so neither is newer.
SAME_SAVE_SECONDS = 60


def likely_duplicates(corpus: Corpus, catalogue: Catalogue) -> list[list[str]]:
    """Groups of pages worth comparing in full, because they share sampled text or a name."""
    sizes, listed = corpus.sample_sizes, catalogue.pages
    same_named = (
        [listed[path] for path in paths if path in listed and listed[path].is_content]
        for paths in corpus.same_named
    )
    return [
        *(
            group
            for group in (*map(sorted, corpus.near_copies), *corpus.copies)
            if corpus.much_copied.isdisjoint(group)
            if is_small_group([bare_name(stem_of(path)) for path in group])
        ),
        *(
            [original.path, page.path]
            for pages in same_named
            if 1 < len(pages) <= MAX_SAME_NAMED
            for original, page in permutations(pages, 2)
            if is_named_as_copy(page.path, original.path)
        ),
        *(
            list(pair)
            for pair, count in corpus.shared.most_common()
            if count >= MIN_SHARED_FRACTION * max(map(sizes.__getitem__, pair))
        ),
    ]


# Each page of a group is compared with several others.
_shingles = lru_cache(maxsize=MAX_SAME_NAMED)(shingles_of)


@lru_cache(maxsize=MAX_SAME_NAMED)
def _lowercase_words(body: str) -> list[str]:
    return [word.lower() for word in body_words(body)]


def duplicate_similarity(a: IndexedPage, b: IndexedPage, corpus: Corpus) -> float:
    """The pages' similarity from 0 to 1, or 0 if it is too low for them to be duplicates."""
    words = [_lowercase_words(page.body) for page in (a, b)]
    similarity = Indel.normalized_similarity(*words)
    if is_named_as_copy(a.path, b.path) or is_named_as_copy(b.path, a.path):
        # For a named copy, code counts too, and so does text that other drafts share.
        is_enough = (
            similarity >= MIN_SIMILARITY_OF_NAMED_COPY and min(map(len, words)) >= MIN_SHINGLES
        )
        return similarity if is_enough else 0
    ours, theirs = _shingles(a.body), _shingles(b.body)
    if len(ours & theirs) < MIN_SHINGLES:
        return 0
    are_copies = any({a.path, b.path} <= group for group in corpus.near_copies)
    if not are_copies and corpus.is_boilerplate(ours & theirs):
        return 0
    similarity = min(jaccard_similarity(ours, theirs), similarity)
    return similarity if similarity >= MIN_SIMILARITY else 0


def rank_for_keeping(pages: list[IndexedPage], catalogue: Catalogue) -> list[IndexedPage]:
    """Sort duplicates, best first. Being linked or recently changed ranks above being longer."""
    words = {page.path: body_words(page.body) for page in pages}
    most, newest = max(map(len, words.values())), _newest(pages, catalogue)

    def rank(page: IndexedPage) -> tuple[int, ...]:
        size, links = len(words[page.path]), set(page.linked_from) - words.keys()
        is_historical = is_historical_page(page.path, page.title, page.role)
        is_numbered = bool(re.search(r" \(?\d\)?$", page.stem))
        # An unchanged copy is newer than its original, so pages with the newest words count
        # equally.
        is_new = any(words[page.path] == words[path] for path in newest)
        return (
            *(
                not is_provisional(page.path),
                not is_historical,
                bool(links),
                is_new,
                LONGER_RATIO * size >= most,
            ),
            *(not is_numbered, len(links), size, -len(page.path)),
        )

    return sorted(pages, key=rank, reverse=True)


def _newest(pages: list[IndexedPage], catalogue: Catalogue) -> list[str]:
    """The paths of the newest pages.

    Date fields are used if every page has one, since a checkout resets the files' times.
    """
    dates = {
        page.path: str(value)
        for page in pages
        for name, value in page.fields.items()
        if MODIFIED_DATE_FIELD.fullmatch(name) and re.match(rf"{ISO_DATE}|\d{{10}}", str(value))
    }
    if len(dates) == len(pages):
        return [path for path, date in dates.items() if date == max(dates.values())]
    saved = {page.path: catalogue.pages[page.path].saved for page in pages}
    return [path for path, at in saved.items() if at + SAME_SAVE_SECONDS > max(saved.values())]
