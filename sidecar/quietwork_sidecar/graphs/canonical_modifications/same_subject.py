"""Deciding whether two similar pages are about the same subject.

Most are not: they are siblings, such as two contracts or two chapters made from one template.
"""

import re
from typing import Literal

from rapidfuzz.distance import Levenshtein

from quietwork_markdown.copy_names import COPY_MARKER, bare_name, is_named_as_copy, is_provisional
from quietwork_markdown.historical import is_historical_page
from quietwork_markdown.language.words import body_words
from quietwork_markdown.names import fold
from quietwork_markdown.paths import folder_of
from quietwork_markdown.tool_fields import INCIDENTAL_FIELDS, MODIFIED_DATE_FIELD
from quietwork_markdown.values.statements import labelled_values
from quietwork_sidecar.graphs.catalogue import INDEX_PAGE_NAMES, Catalogue
from quietwork_sidecar.indexed_pages import IndexedPage

# Pages whose names differ are on the same subject only if their text is at least this similar.
NEARLY_IDENTICAL = 0.9
# Two folders with this many file names in common are parallel, as for two products or versions.
MIN_PARALLEL_NAMES = 3

Judgement = Literal["same", "unsure", "different"]


def judge_subject(
    keeper: IndexedPage, old: IndexedPage, similarity: float, catalogue: Catalogue
) -> Judgement:
    pair, same_name = (keeper, old), bool(_names(keeper) & _names(old))
    if any(
        declares(a, field, b.path)
        for a, b in (pair, pair[::-1])
        for field in ("derived_from", "supersedes")
    ):
        return "different"
    if _have_different_numbers(keeper, old):
        return "different"
    if is_named_as_copy(old.path, keeper.path):
        return "same"  # Its name says that it is a copy.
    if _has_own_purpose(old, keeper, catalogue) or _are_from_one_template(keeper, old):
        return "different"
    linked = [set(page.linked_from) - {keeper.path, old.path} for page in pair]
    if all(linked) or _refers_to(keeper, old) or _refers_to(old, keeper):
        return "unsure" if same_name or is_provisional(old.path) else "different"
    # A talk and its slides share a title, and only their file names tell them apart.
    ours, theirs = (set(bare_name(page.stem).split()) for page in pair)
    are_variants = bool(ours & theirs and ours != theirs)
    if is_provisional(old.path) or (same_name and not are_variants):
        return "same"
    is_related = same_name or _have_related_names(keeper, old)
    return "same" if is_related and similarity >= NEARLY_IDENTICAL else "unsure"


def declares(page: IndexedPage, field: str, path: str) -> bool:
    """Whether the page links to `path` from the given field."""
    return any(link.field == field and link.reaches == path for link in page.links)


def _names(page: IndexedPage) -> set[str]:
    heading = re.match(r"\s*# (.*)", page.body)
    return set(map(bare_name, (page.stem, page.title, heading[1] if heading else ""))) - {""}


def _have_related_names(keeper: IndexedPage, old: IndexedPage) -> bool:
    """Whether the names begin alike, like Bees and Beekeeping, or the text uses only one."""
    ours, theirs = (bare_name(page.stem).split() for page in (keeper, old))
    if len(ours) == len(theirs) and all(a[:3] == b[:3] for a, b in zip(ours, theirs, strict=True)):
        return True
    vocabulary = set(map(fold, body_words(old.body)))
    return (vocabulary >= set(ours)) != (vocabulary >= set(theirs))


def _refers_to(page: IndexedPage, other: IndexedPage) -> bool:
    """Whether `page` links to `other`, other than by a self-link copied from `other`."""
    own = {(k.target, k.fragment) for k in other.links if k.reaches == other.path}
    return any(k.reaches == other.path and (k.target, k.fragment) not in own for k in page.links)


def _has_own_purpose(old: IndexedPage, keeper: IndexedPage, catalogue: Catalogue) -> bool:
    """Whether `old` is historical, an index page, a Dendron parent, or in a parallel folder."""
    if is_historical_page(old.path, old.title, old.role) or fold(old.stem) in INDEX_PAGE_NAMES:
        return True
    if catalogue.dialect == "dendron":
        return old.stem.rpartition(".")[2] == keeper.stem.rpartition(".")[2] or any(
            path.startswith(old.path[:-2]) for path in catalogue.pages if path != old.path
        )
    if fold(old.stem) != fold(keeper.stem):
        return False
    ours, theirs = (
        {other.stem for path, other in catalogue.pages.items() if folder_of(path) == folder}
        for folder in (folder_of(keeper.path), folder_of(old.path))
    )
    return len(ours & theirs) >= MIN_PARALLEL_NAMES


def _have_different_numbers(a: IndexedPage, b: IndexedPage) -> bool:
    """Whether they are numbered as chapters or versions. One added digit may just mark a copy."""
    by_folder = a.stem == b.stem and not (is_provisional(a.path) or is_provisional(b.path))
    names = (page.path if by_folder else COPY_MARKER.sub("", fold(page.stem)) for page in (a, b))
    fewer, more = sorted((re.findall(r"(?<!\d)\d{1,11}(?!\d)", name) for name in names), key=len)
    return bool(fewer) and fewer != more and not (fewer == more[:-1] and len(more[-1]) == 1)


def _are_from_one_template(a: IndexedPage, b: IndexedPage) -> bool:
    """Whether they have different values in their fields or labelled lines, or different names."""
    names = (a.fields.keys() & b.fields.keys()) - INCIDENTAL_FIELDS
    if any(a.fields[k] != b.fields[k] and not MODIFIED_DATE_FIELD.fullmatch(k) for k in names):
        return True
    ours, theirs = (labelled_values(page.body) for page in (a, b))
    both = ours.keys() & theirs.keys()
    return 2 * sum(ours[k] != theirs[k] for k in both) > len(both) or _differ_in_names(a, b)


def _differ_in_names(a: IndexedPage, b: IndexedPage) -> bool:
    """Whether each page uses its own name, or they differ mostly by replaced names and numbers."""
    ours, theirs = body_words(a.body), body_words(b.body)
    names = [
        set(bare_name(page.stem).split()) | set(bare_name(page.title).split()) for page in (a, b)
    ]
    vocabulary = [set(map(fold, words)) for words in (ours, theirs)]
    if (names[0] - names[1]) & (vocabulary[0] - vocabulary[1]) and (names[1] - names[0]) & (
        vocabulary[1] - vocabulary[0]
    ):
        return True
    swapped = other = 0
    for change in Levenshtein.editops(ours, theirs):
        pair = (ours[change.src_pos], theirs[change.dest_pos]) if change.tag == "replace" else ()
        if pair and not any(word.islower() for word in pair) and len(set(map(fold, pair))) == 2:
            swapped += 1
        else:
            other += 1
    # For example, Contract A and Contract B, if each has words that the other lacks.
    in_a_series = names[0] & names[1] and len(names[0] - names[1]) == len(names[1] - names[0]) == 1
    are_both_final = not (is_provisional(a.path) or is_provisional(b.path))
    if (
        in_a_series
        and are_both_final
        and vocabulary[0] - vocabulary[1]
        and vocabulary[1] - vocabulary[0]
    ):
        return True
    return swapped > max(other, 0 if are_both_final else 1)
