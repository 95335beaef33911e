"""Whether two pages that share text are duplicates, and which of them to keep."""

import re
from difflib import SequenceMatcher

from quietwork_sidecar.graphs.overlap import (
    LONGEST_COMPARED,
    SAMPLE,
    Corpus,
    resemblance,
    shingles_of,
    words_of,
)
from quietwork_sidecar.values import IndexedPage

LEAST_RESEMBLANCE = 0.6
FEWEST_SHINGLES = 15
# A page with this many times the other's words is kept, whatever its name.
FULLER = 1.15

_LOOKS_PROVISIONAL = re.compile(
    r"\b(copy|drafts?|old|backup|untitled|scratch|inbox|tmp)\b| \(?\d\)?\.md$", re.I
)
_BOOKKEEPING = {
    "id",
    "uid",
    "title",
    "desc",
    "created",
    "updated",
    "modified",
    "tags",
    "aliases",
    "alias",
    "nav_order",
}


def shortlist(corpus: Corpus) -> list[tuple[str, str]]:
    pairs = []
    for group in corpus.copies:
        best = max(group, key=lambda path: _claim(corpus.pages[path], corpus))
        # Many pages that are all the same are a template that nobody has filled in.
        pairs += [(best, path) for path in group if path != best and len(group) <= 4]
    sizes = corpus.sample_sizes
    return pairs + [
        pair
        for pair, count in corpus.shared.most_common()
        if count >= 0.35 * max(map(sizes.__getitem__, pair))
    ]


def confirmed(a: IndexedPage, b: IndexedPage, corpus: Corpus) -> float:
    """How alike they are, or zero if they are not duplicates."""
    related = any(
        declares(x, f, y.path) for x, y in ((a, b), (b, a)) for f in ("derived_from", "supersedes")
    )
    shared_fields = (a.fields.keys() & b.fields.keys()) - _BOOKKEEPING
    # Two records of one form: other numbers in their names, or other values in their fields.
    digits = [
        re.sub(r"\D", "", re.sub(r" \(?\d\)?$|^\d{12,14} ", "", page.stem)) for page in (a, b)
    ]
    if related or "daily" in (a.role, b.role) or (all(digits) and digits[0] != digits[1]):
        return 0
    if any(a.fields[name] != b.fields[name] for name in shared_fields):
        return 0
    ours, theirs = shingles_of(a.body), shingles_of(b.body)
    sampled = [shingle for shingle in ours & theirs if shingle % SAMPLE == 0]
    if len(ours & theirs) < FEWEST_SHINGLES or 2 * len(
        corpus.boilerplate.intersection(sampled)
    ) > len(sampled):
        return 0
    alike = resemblance(ours, theirs)
    if alike < LEAST_RESEMBLANCE or _fill_one_form(a, b):
        return 0
    return min(alike, SequenceMatcher(None, _all_words(a)[:2000], _all_words(b)[:2000]).ratio())


def _all_words(page: IndexedPage) -> list[str]:
    """With code and short lines, and without the title."""
    return re.findall(r"\w+", re.sub(r"(?m)^# .*", "", page.body[:LONGEST_COMPARED]).lower())


def _fill_one_form(a: IndexedPage, b: IndexedPage) -> bool:
    """Each has its own name in one place, or they fill `Name: …` lines in differently."""
    names = [set(words_of(page.stem)) for page in (a, b)]
    # Such as Contract A and Contract B, when each says something of its own.
    siblings = names[0] & names[1] and len(names[0] - names[1]) == len(names[1] - names[0]) == 1
    if siblings and not any(_LOOKS_PROVISIONAL.search(page.path) for page in (a, b)):
        first, second = set(_all_words(a)), set(_all_words(b))
        if first - second and second - first:
            return True
    said = [set(words_of(re.sub(r"(?m)^#.*", "", page.body))) for page in (a, b)]
    if (names[0] - names[1]) & (said[0] - said[1]) and (names[1] - names[0]) & (said[1] - said[0]):
        return True
    labelled = re.compile(r"^[-* \t]{0,20}([\w ]{2,25})\**::?\**[ \t]+(\S.{0,60})$", re.MULTILINE)
    ours, theirs = (dict(labelled.findall(page.body.replace("\r", ""))) for page in (a, b))
    both = ours.keys() & theirs.keys()
    return 2 * sum(ours[label] != theirs[label] for label in both) > len(both)


def holds_a_place(old: IndexedPage, keeper: IndexedPage, corpus: Corpus) -> bool:
    """In a hierarchy, it has children, or is its twin's counterpart on another branch."""
    parallel = old.stem.rpartition(".")[2] == keeper.stem.rpartition(".")[2]
    return parallel or any(
        path.startswith(old.path[:-2]) for path in corpus.pages.keys() - {old.path}
    )


def better_first(a: IndexedPage, b: IndexedPage, corpus: Corpus) -> list[IndexedPage]:
    pair = sorted((a, b), key=lambda page: _claim(page, corpus), reverse=True)
    return pair[::-1] if len(_all_words(pair[1])) > FULLER * len(_all_words(pair[0])) else pair


def _claim(page: IndexedPage, corpus: Corpus) -> tuple[bool, int, int, int]:
    """Which of two to keep."""
    settled = not _LOOKS_PROVISIONAL.search(page.path)
    return settled, len(corpus.inbound[page.path]), corpus.sample_sizes[page.path], -len(page.path)


def declares(page: IndexedPage, field: str, path: str) -> bool:
    return any(link.field == field and link.reaches == path for link in page.links)
