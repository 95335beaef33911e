"""Whether two pages that read alike are on one subject. Most such pairs are siblings."""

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
from quietwork_sidecar.graphs.catalogue import FRONT_PAGES, Catalogue
from quietwork_sidecar.values import IndexedPage

# Under two unrelated names, only a text that is as good as the same is one subject.
AS_GOOD_AS_THE_SAME = 0.9
# Two folders with this many names in common are laid out alike, as for two products or versions.
FEWEST_COUNTERPARTS = 3


Judgement = Literal["same", "unsure", "different"]


def judge(keeper: IndexedPage, old: IndexedPage, alike: float, catalogue: Catalogue) -> Judgement:
    pair, same_name = (keeper, old), bool(_names(keeper) & _names(old))
    if any(
        declares(a, field, b.path)
        for a, b in (pair, pair[::-1])
        for field in ("derived_from", "supersedes")
    ):
        return "different"
    if _are_numbered_apart(keeper, old):
        return "different"
    if is_named_as_copy(old.path, keeper.path):
        return "same"  # The author has said so.
    if _holds_a_place(old, keeper, catalogue) or _fill_one_form(keeper, old):
        return "different"
    linked = [set(page.linked_from) - {keeper.path, old.path} for page in pair]
    if all(linked) or _refers_to(keeper, old) or _refers_to(old, keeper):
        return "unsure" if same_name or is_provisional(old.path) else "different"
    # A talk and its slides have one title, and the names of their files tell them apart.
    ours, theirs = (set(bare_name(page.stem).split()) for page in pair)
    are_variants = bool(ours & theirs and ours != theirs)
    if is_provisional(old.path) or (same_name and not are_variants):
        return "same"
    is_akin = same_name or _are_akin(keeper, old)
    return "same" if is_akin and alike >= AS_GOOD_AS_THE_SAME else "unsure"


def declares(page: IndexedPage, field: str, path: str) -> bool:
    return any(link.field == field and link.reaches == path for link in page.links)


def _names(page: IndexedPage) -> set[str]:
    heading = re.match(r"\s*# (.*)", page.body)
    return set(map(bare_name, (page.stem, page.title, heading[1] if heading else ""))) - {""}


def _are_akin(keeper: IndexedPage, old: IndexedPage) -> bool:
    """Bees and Beekeeping are. So is any name for a text that speaks of just one of the two."""
    ours, theirs = (bare_name(page.stem).split() for page in (keeper, old))
    if len(ours) == len(theirs) and all(a[:3] == b[:3] for a, b in zip(ours, theirs, strict=True)):
        return True
    said = set(map(fold, body_words(old.body)))
    return (said >= set(ours)) != (said >= set(theirs))


def _refers_to(page: IndexedPage, other: IndexedPage) -> bool:
    """A copy also has the links that its original has to itself."""
    own = {(k.target, k.fragment) for k in other.links if k.reaches == other.path}
    return any(k.reaches == other.path and (k.target, k.fragment) not in own for k in page.links)


def _holds_a_place(old: IndexedPage, keeper: IndexedPage, catalogue: Catalogue) -> bool:
    """It is a record, a front page or a parent, or is its twin's counterpart on another branch."""
    if is_historical_page(old.path, old.title, old.role) or fold(old.stem) in FRONT_PAGES:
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
    return len(ours & theirs) >= FEWEST_COUNTERPARTS


def _are_numbered_apart(a: IndexedPage, b: IndexedPage) -> bool:
    """As chapters and versions are. A copy may add a digit to its original's name."""
    by_folder = a.stem == b.stem and not (is_provisional(a.path) or is_provisional(b.path))
    names = (page.path if by_folder else COPY_MARKER.sub("", fold(page.stem)) for page in (a, b))
    fewer, more = sorted((re.findall(r"(?<!\d)\d{1,11}(?!\d)", name) for name in names), key=len)
    return bool(fewer) and fewer != more and not (fewer == more[:-1] and len(more[-1]) == 1)


def _fill_one_form(a: IndexedPage, b: IndexedPage) -> bool:
    """They have other values in their fields or labelled lines, or other names in their text."""
    names = (a.fields.keys() & b.fields.keys()) - INCIDENTAL_FIELDS
    if any(a.fields[k] != b.fields[k] and not MODIFIED_DATE_FIELD.fullmatch(k) for k in names):
        return True
    ours, theirs = (labelled_values(page.body) for page in (a, b))
    both = ours.keys() & theirs.keys()
    return 2 * sum(ours[k] != theirs[k] for k in both) > len(both) or _swap_names(a, b)


def _swap_names(a: IndexedPage, b: IndexedPage) -> bool:
    """Each has its own name, or most of what differs is one name or number in another's place."""
    ours, theirs = body_words(a.body), body_words(b.body)
    names = [
        set(bare_name(page.stem).split()) | set(bare_name(page.title).split()) for page in (a, b)
    ]
    said = [set(map(fold, words)) for words in (ours, theirs)]
    if (names[0] - names[1]) & (said[0] - said[1]) and (names[1] - names[0]) & (said[1] - said[0]):
        return True
    swapped = other = 0
    for change in Levenshtein.editops(ours, theirs):
        pair = (ours[change.src_pos], theirs[change.dest_pos]) if change.tag == "replace" else ()
        if pair and not any(word.islower() for word in pair) and len(set(map(fold, pair))) == 2:
            swapped += 1
        else:
            other += 1
    # Such as Contract A and Contract B, when each says something of its own.
    in_a_series = names[0] & names[1] and len(names[0] - names[1]) == len(names[1] - names[0]) == 1
    is_settled = not (is_provisional(a.path) or is_provisional(b.path))
    if in_a_series and is_settled and said[0] - said[1] and said[1] - said[0]:
        return True
    return swapped > max(other, 0 if is_settled else 1)
