"""Deciding whether another page's use of an old value states the same fact that was changed."""

import math
import re
from dataclasses import dataclass, field
from difflib import SequenceMatcher
from typing import Literal, NamedTuple, TypeAlias

from quietwork_markdown.language.vocabulary import YEAR
from quietwork_markdown.language.words import keywords_in, stem_word
from quietwork_markdown.names import alphanumeric_key
from quietwork_markdown.values.number_words import in_digits
from quietwork_markdown.values.statements import Statement
from quietwork_proto.v1 import agent_pb2 as pb
from quietwork_sidecar.indexed_pages import IndexedPage

Verdict: TypeAlias = Literal["same", "unsure", "other"]

# Two pages whose embeddings are at least this similar count as related, as if they were linked.
CLOSE_COSINE = 0.7
# A change on one page is too little evidence to rename a name that more pages than this have.
WIDESPREAD_NAME_PAGES = 12
# Units that measure many things. A specific one, such as "users", is stronger evidence.
_GENERIC_UNIT = re.compile(
    r".{0,3}|(?:second|minute|hour|day|week|month|year|time|point|mile|meter|metre|byte)s?|feet"
)


class Occurrence(NamedTuple):
    """One place where a page states a value."""

    page: IndexedPage
    start: int
    end: int
    statement: Statement


@dataclass
class ValueChange:
    """The replacement of one value by another, on one or more source pages."""

    old: str
    new: str
    is_name: bool
    only_opens_sentences: bool = True
    """Wherever it was changed, any word would have had a capital."""
    occurrences: list[Occurrence] = field(default_factory=list)
    """Where the source pages have the new value."""
    kept: list[Occurrence] = field(default_factory=list)
    """Where the source pages still have the old value."""
    sessions: list[int] = field(default_factory=list)
    """The ids of the edit sessions in which the change was made."""


@dataclass
class WorkspaceStats:
    """What the rest of the workspace says about a changed value."""

    counts: dict[str, int]
    """The number of pages that have each stem, the old value and the new value."""
    total: int
    other_values: list[Occurrence] = field(default_factory=list)
    """Statements with the same unit or label, and a value that is neither the old nor the new."""
    is_common_word: bool = False
    """The name is also used as an ordinary word, in lower case."""
    has_a_page: bool = False
    """A page still has the old name as its title or file name."""
    is_in_a_title: bool = False

    def weight(self, stems: set[str]) -> float:
        """The stems' total rarity: about 1 for each rare word, and little for each common one."""
        scale = math.log(max(self.total, 50))
        return sum(max(0.1, 1 - math.log(max(1, self.counts.get(s, 1) - 1)) / scale) for s in stems)


class _Similarity(NamedTuple):
    shared: float
    """The weight of the words that two statements have in common."""
    share: float
    """That weight as a share of the shorter statement's."""
    unit: Literal["same", "none", "other"]


def judge_occurrence(
    change: ValueChange, occurrence: Occurrence, closeness: float, stats: WorkspaceStats
) -> Verdict:
    if occurrence.statement.is_historical:
        return "other"
    source = max(change.occurrences, key=lambda p: _compare(p, occurrence, stats).shared)
    similarity = _compare(source, occurrence, stats)
    if re.fullmatch(r"[\d.,]+ ?[A-Za-z]+", change.old):  # Its unit has changed with it.
        similarity = similarity._replace(unit="same")
    # The source may still use the old value for another fact, which this matches better.
    if any(
        _compare(kept, occurrence, stats).shared >= max(similarity.shared, 0.3)
        for kept in change.kept
    ):
        return "other"
    pages = [p.page for p in change.occurrences]
    refers_to_source = any(_refers_to(occurrence, page) for page in pages) or _refers_to(
        source, occurrence.page
    )
    is_related = closeness >= CLOSE_COSINE or any(
        page.path in occurrence.page.links_to or occurrence.page.path in page.links_to
        for page in pages
    )
    # Pages made from one template each have their own value for a field.
    is_field = (
        source.statement.is_labelled and occurrence.statement.is_labelled and similarity.share > 0.5
    )
    label = (
        source.statement.words.keys() & occurrence.statement.words.keys()
    ) - occurrence.statement.next_stems
    is_row = similarity.unit == "same" and len(label) > 1
    is_own_value = (is_field and similarity.shared < (1 if is_row else 1.5)) or any(
        _compare(other_value, occurrence, stats).share >= max(0.7, similarity.share)
        for other_value in stats.other_values
    )
    if change.is_name:
        verdict = _judge_name(change, similarity, refers_to_source, is_related, is_own_value, stats)
        if link := _link_labelled_by(occurrence):
            if link.reaches not in {page.path for page in pages}:
                # The label would name one thing, and the link would still lead to the other.
                if alphanumeric_key(change.old) in alphanumeric_key(link.target):
                    return "unsure" if verdict == "same" else verdict
            elif not (change.kept or stats.is_common_word or stats.has_a_page):
                verdict = "same"  # This page calls the source by a name that it has dropped.
        # The source may have been copied from this page, then edited to have another subject.
        gone = set(change.old.split()) - set(change.new.split())
        is_its_subject = not gone.isdisjoint(occurrence.page.title.split())
        return "unsure" if verdict == "same" and is_its_subject else verdict
    return _judge_number(change, similarity, refers_to_source, is_related, is_own_value, stats)


def _judge_number(
    change: ValueChange,
    similarity: _Similarity,
    refers_to_source: bool,
    is_related: bool,
    is_own_value: bool,
    stats: WorkspaceStats,
) -> Verdict:
    old = in_digits(change.old)
    digits = re.sub(r"\D", "", old).strip("0")
    is_year = bool(re.fullmatch(YEAR, old))
    is_day = bool(re.fullmatch(r"\d+([-./])\d+\1\d+", old)) and len(digits) >= 5
    is_rare = len(digits) >= 2 and len(old) >= 4 and not is_year
    points = min(similarity.shared, 2) + similarity.share + is_rare + 0.75 * (len(digits) >= 5)
    points += {"same": 1, "none": 0, "other": -1}[similarity.unit]
    points += 1 if refers_to_source else 0.5 * is_related
    # Hardly any other value has this unit.
    if similarity.unit == "same" and len(stats.other_values) <= 1:
        points += 0.5
    if similarity.unit == "same" and not _GENERIC_UNIT.fullmatch(
        change.occurrences[0].statement.unit
    ):
        points += 0.5
    if is_own_value and not refers_to_source:
        return "unsure" if is_rare and points >= 3 else "other"
    # Many things share a date, a small number or a price, so those need more words in common.
    has_specific_unit = similarity.unit == "same" and change.occurrences[0].statement.unit.isalpha()
    enough = 0.3 if has_specific_unit else 0.6 if is_rare and not is_day else 1.2
    # Rules and recipes are full of small numbers, in sentences that are much alike.
    is_small = len(re.sub(r"\D", "", old)) == 1
    if is_small and len(stats.other_values) > 2 and not refers_to_source and similarity.share < 0.9:
        return "unsure" if similarity.share >= 0.6 and similarity.unit == "same" else "other"
    if (
        points >= 2.5
        and similarity.unit != "other"
        and similarity.shared + 0.6 * refers_to_source >= enough
    ):
        return "same"
    return "unsure" if points >= (2.5 if is_day else 1.75) else "other"


def _judge_name(
    change: ValueChange,
    similarity: _Similarity,
    refers_to_source: bool,
    is_related: bool,
    is_own_value: bool,
    stats: WorkspaceStats,
) -> Verdict:
    """A changed name may be a rename, which applies everywhere, or a replacement in one role."""
    old, new, sources = change.old, change.new, {p.page.path for p in change.occurrences}
    in_same_role = (
        similarity.shared >= 1.2
        and similarity.share >= 0.5
        and (refers_to_source or not is_own_value)
    )
    sentences = len({p.statement.text for p in change.occurrences})
    if len(change.kept) >= sentences or stats.is_common_word or stats.has_a_page:
        if in_same_role and refers_to_source:
            return "same"
        return "unsure" if in_same_role and similarity.share >= 0.8 else "other"
    is_unique = stats.counts[new] <= len(sources) + 1
    alike = SequenceMatcher(None, old, new).ratio()
    is_similar_name = alike > 0.7 or not set(old.split()).isdisjoint(new.split())
    is_titled = any(new in p.page.title for p in change.occurrences)
    rename_signs = (
        is_unique
        + is_similar_name
        + is_titled
        + (sentences >= 2)
        + (refers_to_source or is_related)
    )
    rename_signs += is_unique and is_similar_name and " " in old
    is_risky = (
        change.kept
        or (stats.is_in_a_title and not is_similar_name)
        or (stats.counts[old] > WIDESPREAD_NAME_PAGES and not is_titled and sentences < 3)
    )
    if (in_same_role and (rename_signs or similarity.share >= 0.9)) or (
        rename_signs >= 3 and not is_risky
    ):
        return "same"
    return "unsure" if in_same_role or rename_signs >= 2 else "other"


def _compare(a: Occurrence, b: Occurrence, stats: WorkspaceStats) -> _Similarity:
    ours, theirs = a.statement, b.statement
    units = {stem_word(s.unit) for s in (ours, theirs) if s.unit}
    unit: Literal["same", "none", "other"] = "none"
    if len(units) == 1 and ours.unit and theirs.unit:
        unit = "same"
    elif len(units) == 2:
        unit = "same" if units <= ours.next_stems or units <= theirs.next_stems else "other"
    elif units and units <= ours.words.keys() & theirs.words.keys():
        unit = "same"  # As in a row for "Users".
    mine, yours = ours.words.keys() - units, theirs.words.keys() - units
    common = mine & yours
    across = (mine & theirs.heading_words.keys()) | (yours & ours.heading_words.keys())
    shared = stats.weight(common) + 0.7 * stats.weight(across - common)
    shorter = min(stats.weight(mine), stats.weight(yours))
    return _Similarity(
        shared, stats.weight(common) / shorter if shorter else float(mine == yours), unit
    )


def _link_labelled_by(occurrence: Occurrence) -> pb.Link | None:
    page, start, end, _ = occurrence
    return next((link for link in page.links if link.start < start and end < link.end), None)


def _refers_to(occurrence: Occurrence, page: IndexedPage) -> bool:
    """Whether the occurrence's label, paragraph or heading links to the page or names it."""
    low, high = occurrence.statement.block
    if any(
        link.reaches == page.path and low <= link.start < high for link in occurrence.page.links
    ):
        return True
    own = keywords_in(page.title).keys() - keywords_in(occurrence.page.title).keys()
    if occurrence.statement.is_labelled and own and own < occurrence.statement.words.keys():
        return True
    said = f"{occurrence.statement.heading} {occurrence.page.text[low:high]}"
    names = {page.title, page.stem, *page.aliases} - {occurrence.page.title, occurrence.page.stem}
    return any(
        len(name) > 3 - 2 * (not name.isascii()) and not name.islower() and name in said
        for name in names
    )
