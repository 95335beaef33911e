"""Facts that follow their source without being declared: from saves to candidates and findings."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from pydantic import BaseModel

from quietwork_markdown.dialects import Dialect
from quietwork_markdown.historical import is_historical_page
from quietwork_markdown.prose import Prose
from quietwork_markdown.values.changes import (
    ChangedFact,
    find_old_value,
    is_stated,
    value_replacements,
)
from quietwork_markdown.values.statements import (
    NUMBER,
    find_value,
    search_spellings,
    spelled_like,
    statement_at,
)
from quietwork_proto.v1 import agent_pb2 as pb
from quietwork_sidecar.graphs.catalogue import quoted, which
from quietwork_sidecar.graphs.drafting import brief
from quietwork_sidecar.graphs.revalidation_processing.evidence import (
    Background,
    Change,
    Place,
    Verdict,
    judge,
)
from quietwork_sidecar.line import Line
from quietwork_sidecar.models.chat import Chat
from quietwork_sidecar.values import Edit, Finding, IndexedPage

# A save that changes more values than this has rewritten its page.
MOST_IN_A_SITTING = 40
MOST_ECHOES = 100
MOST_RIVALS = 25
MOST_PLACES = 30
MOST_DOUBTS = 15
# Days for which a doubt stays a finding.
DOUBT_LASTS = 30


@dataclass
class Saves:
    changes: dict[str, Change] = field(default_factory=dict)
    """By their keys."""
    days: dict[int, float] = field(default_factory=dict)
    """The age of each sitting."""
    dialect: Dialect = "plain"
    prose: dict[str, Prose] = field(default_factory=dict)

    def prose_of(self, page: IndexedPage) -> Prose:
        if page.hash not in self.prose:
            if len(self.prose) > 2 * MOST_ECHOES:
                self.prose.clear()
            self.prose[page.hash] = Prose(page.text, self.dialect)
        return self.prose[page.hash]

    def place(self, page: IndexedPage, start: int, end: int) -> Place:
        return Place(page, start, end, statement_at(self.prose_of(page), page.title, start, end))


async def read_saves(line: Line) -> Saves:
    saves, by_value = Saves(), dict[tuple[str, str], Change]()
    for number in (await line.call("ListQueue")).sittings:
        sitting = await line.call("TakeSitting", pb.FlagRequest(id=number))
        saves.days[number] = sitting.days
        if not sitting.HasField("source"):
            continue
        saves.dialect, source = sitting.dialect, IndexedPage(sitting.source)
        facts = list(_stated_swaps(sitting.before, source, saves))
        for fact in facts if len({fact[:2] for fact in facts}) <= MOST_IN_A_SITTING else ():
            change = by_value.setdefault(fact[:2], Change(fact.old, fact.new, fact.is_name))
            if number not in change.sittings:
                change.sittings.append(number)
                change.kept += _places_in(source, change, saves)
            place = saves.place(source, fact.offsets[1], fact.offsets[1] + len(fact.new))
            if len(change.places) < MOST_PLACES and not place.statement.is_historical:
                change.places.append(place)
    for change in by_value.values():
        if change.places:
            saves.changes[f"fact {change.sittings[0]} {change.old} > {change.new}"] = change
    return saves


async def follow(line: Line, key: str) -> bool:
    """Propose and report, and return whether anything is left for the author."""
    saves = await line.once(read_saves)
    change, source = saves.changes[key], saves.changes[key].places[0]
    judged = await weigh(line, change, saves)
    same, doubts = judged["same"], _doubts(judged)
    facts = brief(fact=key, score=len(same)) if doubts else ""
    verdict = ""
    if same or (doubts and line.request.HasField("model")):
        verdict, refused = await _offer(line, change, same, key=key, brief=facts)
        doubts += refused
    if verdict == "decided" and not doubts:
        return False
    if is_young := saves.days[change.sittings[0]] < DOUBT_LASTS:
        old, new = _with_unit(change)
        message = f'It says "{old}", which "{source.page.path}" has changed to "{new}".'
        await line.report(
            Finding(
                kind="stale",
                page=place.page.path,
                line=place.page.text.count("\n", 0, place.start) + 1,
                target=source.page.path,
                message=message,
                detail=f"{_diff(change)}\n {place.statement.text}",
            )
            for place in doubts
        )
    return bool(same and verdict in ("new", "known", "outdated")) or bool(doubts and is_young)


async def weigh(line: Line, change: Change, saves: Saves) -> dict[Verdict, list[Place]]:
    judged: dict[Verdict, list[Place]] = {"same": [], "unsure": [], "other": []}
    first = change.places[0].statement
    phrases, near = search_spellings(change.old, first.unit), list(first.words.values())[:20]
    request = pb.LookUpRequest(phrases=phrases, near=near, limit=MOST_ECHOES)
    request.sitting = change.sittings[0]
    found, sources = await line.call("LookUp", request), {p.page.path for p in change.places}
    pages = [IndexedPage(page) for page in found.pages]
    echoes = [
        (place, closeness)
        for page, closeness in zip(pages, found.closeness, strict=True)
        if page.path not in sources and _is_current(page)
        for place in _places_in(page, change, saves)
    ]
    if echoes:
        world = await _background(line, change, pages, [place for place, _ in echoes], saves)
        for place, closeness in echoes:
            judged[judge(change, place, closeness, world)].append(place)
    return judged


class Agreement(BaseModel):
    """The numbers of the sentences that are about the very same thing."""

    same: list[int]


async def ask_about_doubts(line: Line, chat: Chat, key: str, details: dict[str, Any]) -> None:
    saves = await line.once(read_saves)
    if (change := saves.changes.get(key)) is None:
        return
    doubts = _doubts(judged := await weigh(line, change, saves))
    instructions = (
        f'A page has changed "{change.old}" to "{change.new}". Each numbered sentence, from another'
        " page, has the old value. List those that state that very fact, about the same thing, and"
        " so are now wrong. Leave out any that are about something else, or about the past."
    )
    lines = [f"{n}. ({p.page.title}) {p.statement.text}" for n, p in enumerate(doubts, 1)]
    data = "\n".join([f"In {change.places[0].page.title}:", _diff(change), "", *lines])
    answer = await chat.structured(Agreement, instructions, data)
    if answer and not set(answer.same) <= set(range(1, len(doubts) + 1)):
        await line.log("No draft: the model named sentences that it was not shown")
    elif agreed := [place for n, place in enumerate(doubts, 1) if answer and n in answer.same]:
        await _offer(line, change, judged["same"] + agreed, **details)


async def _offer(
    line: Line, change: Change, places: list[Place], **details: Any
) -> tuple[str, list[Place]]:
    """The verdict, and the places that the boundary would not have changed."""
    sources, refused = list(dict.fromkeys(p.page.path for p in change.places)), list[Place]()
    reason = f"{quoted(sources)} changed it:\n{_diff(change)}"
    reason += "\nThe model chose some of these places." * details.get("drafted", False)
    while True:
        paths = {place.page.path for place in places}
        edits = [_edit_for(place, change) for place in places]
        summary = '{}: change "{}" to "{}"'.format(which(paths), *_with_unit(change))
        offered = await line.offer(
            summary, edits, reason=reason, **{"score": len(paths), **details}
        )
        harmed = [place for place in places if place.page.path in offered.pages]
        refused, places = refused + harmed, [place for place in places if place not in harmed]
        if not (harmed and places):
            return offered.verdict, refused


def _edit_for(place: Place, change: Change) -> Edit:
    page, start, end, _ = place
    new = spelled_like(change.new, change.old, page.text[start:end])
    first, _, rest = new.partition(" ")
    is_doubled = rest and page.text[max(0, start - 100) : start].split()[-1:] == [first]
    return Edit.replace_span(page, start, end, rest if is_doubled else new)


def _stated_swaps(before: str, source: IndexedPage, saves: Saves) -> Iterator[ChangedFact]:
    """Not those in code or in addresses. A unit that stays is no part of the value."""
    for fact in value_replacements(before, source.text):
        prose, start = saves.prose_of(source), fact.offsets[1]
        if "\0" in prose.with_values[start : start + len(fact.new)]:
            # What is too doubtful to be edited may still be plain enough to be read.
            beside = (
                source.text[max(0, start - 1) : start] + source.text[start + len(fact.new) :][:1]
            )
            if start < source.body_start or prose.in_code(start) or beside.strip(" \r\n.,*$€£%"):
                continue
        opens = fact.is_name and fact.needs_neighbour and fact.old.istitle()
        if opens and not statement_at(prose, "", start, start + len(fact.new)).is_labelled:
            continue  # Any word that opens a sentence has a capital.
        measures = [re.fullmatch(r"([\d.,]+)( ?[A-Za-z]{1,3})", value) for value in fact[:2]]
        if (old := measures[0]) and (new := measures[1]) and old[2] == new[2]:
            fact = fact._replace(old=old[1], new=new[1])
        yield fact


def _places_in(page: IndexedPage, change: Change, saves: Saves) -> list[Place]:
    if not (any(find_value(change.old, page.text)) or is_stated(change.old, page.text)):
        return []
    stated = saves.prose_of(page).with_values
    spans = find_value(change.old, stated)
    if change.is_name:
        whole = find_old_value(
            ChangedFact(change.old, change.new, frozenset(), False, frozenset()), stated
        )
        spans = (span for span in whole if not re.match(r" [A-Z][a-z]", stated[span[1] :][:3]))
    return [saves.place(page, *span) for span, _ in zip(spans, range(MOST_PLACES), strict=False)]


async def _background(
    line: Line, change: Change, pages: list[IndexedPage], echoes: list[Place], saves: Saves
) -> Background:
    first, rivals = change.places[0].statement, list[Place]()
    request = pb.LookUpRequest(near=list(first.words.values())[:20], limit=MOST_RIVALS)
    if NUMBER.fullmatch(change.old):
        request.phrases.extend([first.unit] if first.unit.isalpha() else request.near)
    spelled = {change.old: change.old, change.new: change.new}
    for place in (*change.places, *change.kept, *echoes):
        spelled |= place.statement.words | place.statement.heading_words
    request.counted.extend(spelled.values())
    found = await line.call("LookUp", request)
    for page in filter(_is_current, map(IndexedPage, found.pages)):
        if page.path not in {place.page.path for place in change.places}:
            rivals += _rivals_in(page, change, saves)
    lower = change.old.lower()
    return Background(
        counts=dict(zip(spelled, found.counts, strict=True)),
        total=found.total,
        rivals=rivals,
        is_everyday=change.is_name
        and sum(any(find_value(lower, saves.prose_of(p).with_values)) for p in pages)
        > len(pages) / 5,
        has_a_page=any(change.old in (page.title, page.stem) for page in pages),
        is_in_a_title=any(change.old in page.title for page in pages),
    )


def _rivals_in(page: IndexedPage, change: Change, saves: Saves) -> Iterator[Place]:
    unit, ours = change.places[0].statement.unit, (change.old, change.new)
    if unit and any(place.statement.unit == unit for place in _places_in(page, change, saves)):
        return  # Its other numbers stand beside the fact, and not in its place.
    numbers = NUMBER.finditer(saves.prose_of(page).with_values)
    for number, _ in zip(numbers, range(5 * MOST_PLACES), strict=False):
        beside = page.text[max(0, number.start() - 1) : number.end() + 30].lower()
        if number[0] not in ours and unit[:4] in beside:
            place = saves.place(page, *number.span())
            if place.statement.unit[:4] == unit[:4]:
                yield place


def _is_current(page: IndexedPage) -> bool:
    return page.is_content and not is_historical_page(page.path, page.title, page.role)


def _doubts(judged: dict[Verdict, list[Place]]) -> list[Place]:
    """One for a page."""
    return list({p.page.path: p for p in reversed(judged["unsure"])}.values())[::-1][:MOST_DOUBTS]


def _with_unit(change: Change) -> tuple[str, str]:
    """The old value and the new, as the author is told of them."""
    page, start, end, statement = change.places[0]
    before = after = ""
    if statement.unit and NUMBER.fullmatch(change.new):
        found = re.match(f"(?i) ?{re.escape(statement.unit)}", page.text[end : end + 40])
        after = found[0] if found else ""
        before = statement.unit if page.text.endswith(statement.unit, 0, start) else ""
    return f"{before}{change.old}{after}", f"{before}{change.new}{after}"


def _diff(change: Change) -> str:
    said = list(dict.fromkeys(place.statement.text for place in change.places))[:3]
    return "\n".join(f"-{now.replace(change.new, change.old, 1)}\n+{now}" for now in said)
