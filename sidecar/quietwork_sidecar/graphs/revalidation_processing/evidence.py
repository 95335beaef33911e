"""Whether a page that has a changed fact's old value has it about the same thing."""

import math
import re
from dataclasses import dataclass, field
from difflib import SequenceMatcher
from typing import Literal, NamedTuple, TypeAlias

from quietwork_markdown.language.vocabulary import YEAR
from quietwork_markdown.language.words import keywords_in, stem_word
from quietwork_markdown.values.statements import Statement
from quietwork_sidecar.values import IndexedPage

Verdict: TypeAlias = Literal["same", "unsure", "other"]

# The cosine of two pages, past which they are as good as linked.
CLOSE = 0.7
# A name that more pages than this have is not renamed on one page's word.
WIDESPREAD = 12
# Units that anything may be measured in. A thing that is counted says more.
_MEASURE = re.compile(
    r".{0,3}|(?:second|minute|hour|day|week|month|year|time|point|mile|meter|metre|byte)s?|feet"
)


class Place(NamedTuple):
    page: IndexedPage
    start: int
    end: int
    statement: Statement


@dataclass
class Change:
    """One value that took another's place, on one page or on several."""

    old: str
    new: str
    is_name: bool
    places: list[Place] = field(default_factory=list)
    """Of the new value."""
    kept: list[Place] = field(default_factory=list)
    """Where those pages still have the old one."""
    sittings: list[int] = field(default_factory=list)


@dataclass
class Background:
    """What the rest of the workspace says."""

    counts: dict[str, int]
    """Of the pages with each stem, and with the old and the new value."""
    total: int
    rivals: list[Place] = field(default_factory=list)
    """Statements with the same unit or label, and a value that is neither the old nor the new."""
    is_everyday: bool = False
    """The name is also written in small letters."""
    has_a_page: bool = False
    """The name is that of a page which has not changed it."""
    is_in_a_title: bool = False

    def weight(self, stems: set[str]) -> float:
        """About 1 for a word that hardly any page has, and little for one that most have."""
        scale = math.log(max(self.total, 50))
        return sum(max(0.1, 1 - math.log(max(1, self.counts.get(s, 1) - 1)) / scale) for s in stems)


class _Likeness(NamedTuple):
    shared: float
    """The weight of the words that the two have in common."""
    share: float
    """Of the shorter statement's."""
    unit: Literal["same", "none", "other"]


def judge(change: Change, place: Place, closeness: float, world: Background) -> Verdict:
    if place.statement.is_historical:
        return "other"
    source = max(change.places, key=lambda p: _compare(p, place, world).shared)
    like = _compare(source, place, world)
    if re.fullmatch(r"[\d.,]+ ?[A-Za-z]+", change.old):  # Its unit has changed with it.
        like = like._replace(unit="same")
    # The source may have the old value still, about something that this is more like.
    if any(_compare(kept, place, world).shared >= max(like.shared, 0.3) for kept in change.kept):
        return "other"
    pages = [p.page for p in change.places]
    is_about = any(_speaks_of(place, page) for page in pages) or _speaks_of(source, place.page)
    is_near = closeness >= CLOSE or any(
        page.path in place.page.links_to or place.page.path in page.links_to for page in pages
    )
    # Pages of one pattern each fill it in for themselves.
    is_field = source.statement.is_labelled and place.statement.is_labelled and like.share > 0.5
    label = (
        source.statement.words.keys() & place.statement.words.keys()
    ) - place.statement.next_stems
    is_row = like.unit == "same" and len(label) > 1
    is_own = (is_field and like.shared < (1 if is_row else 1.5)) or any(
        _compare(rival, place, world).share >= max(0.7, like.share) for rival in world.rivals
    )
    if change.is_name:
        verdict = _of_a_name(change, like, is_about, is_near, is_own, world)
        # The source may have been copied from that page, and be about its sibling.
        gone = set(change.old.split()) - set(change.new.split())
        is_its_subject = not gone.isdisjoint(place.page.title.split())
        return "unsure" if verdict == "same" and is_its_subject else verdict
    return _of_a_number(change, like, is_about, is_near, is_own, world)


def _of_a_number(
    change: Change, like: _Likeness, is_about: bool, is_near: bool, is_own: bool, world: Background
) -> Verdict:
    digits = re.sub(r"\D", "", change.old).strip("0")
    is_year = bool(re.fullmatch(YEAR, change.old))
    is_day = bool(re.fullmatch(r"\d+([-./])\d+\1\d+", change.old)) and len(digits) >= 5
    is_rare = len(digits) >= 2 and len(change.old) >= 4 and not is_year
    points = min(like.shared, 2) + like.share + is_rare + 0.75 * (len(digits) >= 5)
    points += {"same": 1, "none": 0, "other": -1}[like.unit]
    points += 1 if is_about else 0.5 * is_near
    if like.unit == "same" and len(world.rivals) <= 1:  # Nothing else here is counted in that unit.
        points += 0.5
    if like.unit == "same" and not _MEASURE.fullmatch(change.places[0].statement.unit):
        points += 0.5
    if is_own and not is_about:
        return "unsure" if is_rare and points >= 3 else "other"
    # A day has many events, and a bare digit or a price stands for many things.
    is_telling = like.unit == "same" and change.places[0].statement.unit.isalpha()
    enough = 0.3 if is_telling else 0.6 if is_rare and not is_day else 1.2
    # Rules and recipes are full of small numbers, in sentences that are much alike.
    is_small = len(re.sub(r"\D", "", change.old)) == 1
    if is_small and len(world.rivals) > 2 and not is_about and like.share < 0.9:
        return "unsure" if like.share >= 0.6 and like.unit == "same" else "other"
    if points >= 2.5 and like.unit != "other" and like.shared + 0.6 * is_about >= enough:
        return "same"
    return "unsure" if points >= (2.5 if is_day else 1.75) else "other"


def _of_a_name(
    change: Change, like: _Likeness, is_about: bool, is_near: bool, is_own: bool, world: Background
) -> Verdict:
    """A thing may have been renamed, or another thing may have taken its place in one role."""
    old, new, sources = change.old, change.new, {p.page.path for p in change.places}
    in_that_role = like.shared >= 1.2 and like.share >= 0.5 and (is_about or not is_own)
    sentences = len({p.statement.text for p in change.places})
    if len(change.kept) >= sentences or world.is_everyday or world.has_a_page:
        if in_that_role and is_about:
            return "same"
        return "unsure" if in_that_role and like.share >= 0.8 else "other"
    is_novel = world.counts[new] <= len(sources) + 1
    alike = SequenceMatcher(None, old, new).ratio()
    is_akin = alike > 0.7 or not set(old.split()).isdisjoint(new.split())
    is_titled = any(new in p.page.title for p in change.places)
    of_a_rename = is_novel + is_akin + is_titled + (sentences >= 2) + (is_about or is_near)
    of_a_rename += is_novel and is_akin and " " in old
    is_bold = (
        change.kept
        or (world.is_in_a_title and not is_akin)
        or (world.counts[old] > WIDESPREAD and not is_titled and sentences < 3)
    )
    if (in_that_role and (of_a_rename or like.share >= 0.9)) or (of_a_rename >= 3 and not is_bold):
        return "same"
    return "unsure" if in_that_role or of_a_rename >= 2 else "other"


def _compare(a: Place, b: Place, world: Background) -> _Likeness:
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
    shared = world.weight(common) + 0.7 * world.weight(across - common)
    shorter = min(world.weight(mine), world.weight(yours))
    return _Likeness(
        shared, world.weight(common) / shorter if shorter else float(mine == yours), unit
    )


def _speaks_of(place: Place, page: IndexedPage) -> bool:
    """Whether its label, its paragraph or its heading links to that page or names it."""
    low, high = place.statement.block
    if any(link.reaches == page.path and low <= link.start < high for link in place.page.links):
        return True
    own = keywords_in(page.title).keys() - keywords_in(place.page.title).keys()
    if place.statement.is_labelled and own and own < place.statement.words.keys():
        return True
    said = f"{place.statement.heading} {place.page.text[low:high]}"
    names = {page.title, page.stem, *page.aliases} - {place.page.title, place.page.stem}
    return any(
        len(name) > 3 - 2 * (not name.isascii()) and not name.islower() and name in said
        for name in names
    )
