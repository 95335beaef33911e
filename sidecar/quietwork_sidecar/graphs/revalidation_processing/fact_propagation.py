"""Propagating a changed name, number or date to the pages that repeat it without `derived_from`.

A sure match becomes a candidate. An uncertain one becomes a finding, unless a model confirms it.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import chain
from typing import Any

from pydantic import BaseModel

from quietwork_markdown.dialects import Dialect
from quietwork_markdown.language.vocabulary import ORDINARY_WORDS, STOP_WORDS
from quietwork_markdown.prose import Prose
from quietwork_markdown.values.changes import (
    ChangedFact,
    find_old_value,
    is_stated,
    value_replacements,
)
from quietwork_markdown.values.number_words import in_digits, numbers_in_words
from quietwork_markdown.values.statements import (
    NUMBER,
    find_value,
    opens_sentence,
    search_spellings,
    spelled_like,
    statement_at,
)
from quietwork_proto.v1 import agent_pb2 as pb
from quietwork_sidecar.graphs.drafting import make_brief
from quietwork_sidecar.graphs.revalidation_processing.fact_matching import (
    Occurrence,
    ValueChange,
    Verdict,
    WorkspaceStats,
    judge_occurrence,
)
from quietwork_sidecar.graphs.summaries import describe_pages, quoted_list
from quietwork_sidecar.indexed_pages import IndexedPage
from quietwork_sidecar.models.chat import Chat
from quietwork_sidecar.runtime_client import RuntimeClient
from quietwork_sidecar.values import Edit, Finding

# An edit session that changes more values than this is a rewrite, and is ignored.
MAX_CHANGES_PER_SESSION = 40
MAX_MATCHING_PAGES = 100
MAX_OTHER_VALUE_PAGES = 25
MAX_OCCURRENCES = 30
MAX_UNCERTAIN = 15
# How long an uncertain match stays a finding.
UNCERTAIN_FINDING_DAYS = 30

_AFTER_A_SUBJECT = re.compile(r"[*_]*(?:['’]s| is| was| has| had)\b")


@dataclass
class RecentEdits:
    """The values that changed in the open edit sessions, and a cache of parsed pages."""

    changes: dict[str, ValueChange] = field(default_factory=dict)
    """By the key of each change's candidate."""
    days: dict[int, float] = field(default_factory=dict)
    """The age of each edit session, by its id."""
    dialect: Dialect = "plain"
    prose: dict[str, Prose] = field(default_factory=dict)

    def prose_of(self, page: IndexedPage) -> Prose:
        if page.hash not in self.prose:
            if len(self.prose) > 2 * MAX_MATCHING_PAGES:
                self.prose.clear()
            self.prose[page.hash] = Prose(page.text, self.dialect)
        return self.prose[page.hash]

    def occurrence(self, page: IndexedPage, start: int, end: int) -> Occurrence:
        return Occurrence(
            page, start, end, statement_at(self.prose_of(page), page.title, start, end)
        )


async def read_recent_edits(client: RuntimeClient) -> RecentEdits:
    recent, by_value = RecentEdits(), dict[tuple[str, str], ValueChange]()
    for number in (await client.call("ListQueue")).edit_sessions:
        session = await client.call("TakeEditSession", pb.FlagRequest(id=number))
        recent.days[number] = session.days
        if not session.HasField("source"):
            continue
        recent.dialect, source = session.dialect, IndexedPage(session.source)
        facts = list(_replacements_in_prose(session.before, source, recent))
        for fact in facts if len({fact[:2] for fact in facts}) <= MAX_CHANGES_PER_SESSION else ():
            change = by_value.setdefault(fact[:2], ValueChange(fact.old, fact.new, fact.is_name))
            if number not in change.sessions:
                change.sessions.append(number)
                change.kept += _occurrences_in(source, change, recent)
            occurrence = recent.occurrence(source, fact.offsets[1], fact.offsets[1] + len(fact.new))
            if not _may_be_any_word(fact) or occurrence.statement.is_labelled:
                change.only_opens_sentences = False
            if len(change.occurrences) < MAX_OCCURRENCES and not occurrence.statement.is_historical:
                change.occurrences.append(occurrence)
    for change in by_value.values():
        if change.occurrences:
            recent.changes[f"fact {change.sessions[0]} {change.old} > {change.new}"] = change
    return recent


async def propagate_change(client: RuntimeClient, key: str) -> bool:
    """Propose edits and report findings. Return whether anything awaits the author."""
    recent = await client.cached(read_recent_edits)
    change, source = recent.changes[key], recent.changes[key].occurrences[0]
    judged = await _judge_occurrences(client, change, recent)
    same, uncertain = judged["same"], _uncertain_occurrences(judged)
    facts = make_brief(fact=key, score=len(same)) if uncertain else ""
    verdict = ""
    if same or (uncertain and client.request.HasField("model")):
        verdict, refused = await _propose(client, change, same, key=key, brief=facts)
        uncertain += refused
    if verdict == "decided" and not uncertain:
        return False
    if is_recent := recent.days[change.sessions[0]] < UNCERTAIN_FINDING_DAYS:
        old, new = _with_unit(change)
        message = f'It says "{old}", which "{source.page.path}" has changed to "{new}".'
        await client.report(
            Finding(
                kind="stale",
                page=occurrence.page.path,
                line=occurrence.page.text.count("\n", 0, occurrence.start) + 1,
                target=source.page.path,
                message=message,
                detail=f"{_diff(change)}\n {occurrence.statement.text}",
            )
            for occurrence in uncertain
        )
    return bool(same and verdict in ("new", "known", "outdated")) or bool(uncertain and is_recent)


async def _judge_occurrences(
    client: RuntimeClient, change: ValueChange, recent: RecentEdits
) -> dict[Verdict, list[Occurrence]]:
    """Find the old value in other pages, and group its occurrences by verdict."""
    judged: dict[Verdict, list[Occurrence]] = {"same": [], "unsure": [], "other": []}
    first = change.occurrences[0].statement
    phrases, near = search_spellings(change.old, first.unit), list(first.words.values())[:20]
    request = pb.LookUpRequest(phrases=phrases, near=near, limit=MAX_MATCHING_PAGES)
    request.edit_session = change.sessions[0]
    found, sources = await client.call("LookUp", request), {p.page.path for p in change.occurrences}
    pages = [IndexedPage(page) for page in found.pages]
    matches = [
        (occurrence, closeness)
        for page, closeness in zip(pages, found.closeness, strict=True)
        if page.path not in sources and page.is_current
        for occurrence in _occurrences_in(page, change, recent)
    ]
    if matches and (not change.only_opens_sentences or _is_a_name(change, matches, pages, recent)):
        stats = await _read_stats(
            client, change, pages, [occurrence for occurrence, _ in matches], recent
        )
        for occurrence, closeness in matches:
            judged[judge_occurrence(change, occurrence, closeness, stats)].append(occurrence)
    return judged


def _may_be_any_word(fact: ChangedFact) -> bool:
    """Whether its capital may be there only because it opens a sentence."""
    return fact.is_name and fact.needs_neighbour and fact.old.istitle()


def _is_a_name(
    change: ValueChange,
    matches: list[tuple[Occurrence, float]],
    pages: list[IndexedPage],
    recent: RecentEdits,
) -> bool:
    """Whether a word that only opened sentences in its source is a name, judging by other pages."""
    if any(
        is_stated(word.lower(), recent.prose_of(page).with_values)
        for page in (*pages, change.occurrences[0].page)
        for word in (change.old, change.new)
    ):
        return False
    sources = {occurrence.page.path for occurrence in change.occurrences}
    for (page, start, end, _), _ in matches:
        if any(k.reaches in sources and k.start < start and end < k.end for k in page.links):
            return True
        is_heading = page.text.startswith("#", page.text.rfind("\n", 0, start) + 1)
        if not (is_heading or opens_sentence(page.text, start)):
            return True
    return sum(bool(_AFTER_A_SUBJECT.match(p.page.text, p.end)) for p in change.occurrences) >= 2


class Agreement(BaseModel):
    """The numbers of the sentences that are about the very same thing."""

    same: list[int]


async def ask_about_uncertain(
    client: RuntimeClient, chat: Chat, key: str, details: dict[str, Any]
) -> None:
    recent = await client.cached(read_recent_edits)
    if (change := recent.changes.get(key)) is None:
        return
    uncertain = _uncertain_occurrences(judged := await _judge_occurrences(client, change, recent))
    instructions = (
        f'A page has changed "{change.old}" to "{change.new}". Each numbered sentence, from another'
        " page, has the old value. List those that state that very fact, about the same thing, and"
        " so are now wrong. Leave out any that are about something else, or about the past."
    )
    lines = [f"{n}. ({p.page.title}) {p.statement.text}" for n, p in enumerate(uncertain, 1)]
    data = "\n".join([f"In {change.occurrences[0].page.title}:", _diff(change), "", *lines])
    answer = await chat.ask_grounded(Agreement, instructions, data)
    if answer and not set(answer.same) <= set(range(1, len(uncertain) + 1)):
        await client.log("No draft: the model named sentences that it was not shown")
    elif agreed := [
        occurrence for n, occurrence in enumerate(uncertain, 1) if answer and n in answer.same
    ]:
        await _propose(client, change, judged["same"] + agreed, **details)


async def _propose(
    client: RuntimeClient, change: ValueChange, occurrences: list[Occurrence], **details: Any
) -> tuple[str, list[Occurrence]]:
    """Return the runtime's verdict, and the occurrences that it refused to edit."""
    sources, refused = (
        list(dict.fromkeys(p.page.path for p in change.occurrences)),
        list[Occurrence](),
    )
    reason = f"{quoted_list(sources)} changed it:\n{_diff(change)}"
    reason += "\nThe model chose some of these places." * details.get("drafted", False)
    while True:
        paths = {occurrence.page.path for occurrence in occurrences}
        edits = [_edit_for(occurrence, change) for occurrence in occurrences]
        summary = '{}: change "{}" to "{}"'.format(describe_pages(paths), *_with_unit(change))
        offered = await client.try_submit(
            summary, edits, reason=reason, **{"score": len(paths), **details}
        )
        rejected = [
            occurrence for occurrence in occurrences if occurrence.page.path in offered.pages
        ]
        refused, occurrences = (
            refused + rejected,
            [occurrence for occurrence in occurrences if occurrence not in rejected],
        )
        if not (rejected and occurrences):
            return offered.verdict, refused


def _edit_for(occurrence: Occurrence, change: ValueChange) -> Edit:
    page, start, end, _ = occurrence
    new = spelled_like(change.new, change.old, page.text[start:end])
    first, _, rest = new.partition(" ")
    is_doubled = rest and page.text[max(0, start - 100) : start].split()[-1:] == [first]
    return Edit.replace_span(page, start, end, rest if is_doubled else new)


def _replacements_in_prose(
    before: str, source: IndexedPage, recent: RecentEdits
) -> Iterator[ChangedFact]:
    """The replaced values outside code and URLs, without any unit that stayed the same."""
    for fact in value_replacements(before, source.text):
        prose, start = recent.prose_of(source), fact.offsets[1]
        if "\0" in prose.with_values[start : start + len(fact.new)]:
            # Text that is unsafe to edit may still be clear enough to read a value from.
            beside = (
                source.text[max(0, start - 1) : start] + source.text[start + len(fact.new) :][:1]
            )
            if start < source.body_start or prose.in_code(start) or beside.strip(" \r\n.,*$€£%"):
                continue
        words = {fact.old.lower(), fact.new.lower()}
        is_ordinary = len(fact.old) < 3 or words & ORDINARY_WORDS or words & STOP_WORDS
        if (
            _may_be_any_word(fact)
            and is_ordinary
            and not statement_at(prose, "", start, start + len(fact.new)).is_labelled
        ):
            continue
        measures = [re.fullmatch(r"([\d.,]+)( ?[A-Za-z]{1,3})", value) for value in fact[:2]]
        if (old := measures[0]) and (new := measures[1]) and old[2] == new[2]:
            fact = fact._replace(old=old[1], new=new[1])
        yield fact


def _occurrences_in(
    page: IndexedPage, change: ValueChange, recent: RecentEdits
) -> list[Occurrence]:
    if not (any(find_value(change.old, page.text)) or is_stated(change.old, page.text)):
        return []
    stated = recent.prose_of(page).with_values
    spans = find_value(change.old, stated)
    if change.is_name:
        whole = find_old_value(
            ChangedFact(change.old, change.new, frozenset(), False, frozenset()), stated
        )
        spans = (span for span in whole if not re.match(r" [A-Z][a-z]", stated[span[1] :][:3]))
    return [
        recent.occurrence(page, *span)
        for span, _ in zip(spans, range(MAX_OCCURRENCES), strict=False)
    ]


async def _read_stats(
    client: RuntimeClient,
    change: ValueChange,
    pages: list[IndexedPage],
    matches: list[Occurrence],
    recent: RecentEdits,
) -> WorkspaceStats:
    first, other_values = change.occurrences[0].statement, list[Occurrence]()
    request = pb.LookUpRequest(near=list(first.words.values())[:20], limit=MAX_OTHER_VALUE_PAGES)
    if NUMBER.fullmatch(in_digits(change.old)):
        request.phrases.extend([first.unit] if first.unit.isalpha() else request.near)
    spelled = {change.old: change.old, change.new: change.new}
    for occurrence in (*change.occurrences, *change.kept, *matches):
        spelled |= occurrence.statement.words | occurrence.statement.heading_words
    request.counted.extend(spelled.values())
    found = await client.call("LookUp", request)
    for page in map(IndexedPage, found.pages):
        if page.is_current and page.path not in {
            occurrence.page.path for occurrence in change.occurrences
        }:
            other_values += _other_values_in(page, change, recent)
    lower = change.old.lower()
    return WorkspaceStats(
        counts=dict(zip(spelled, found.counts, strict=True)),
        total=found.total,
        other_values=other_values,
        is_common_word=change.is_name
        and sum(any(find_value(lower, recent.prose_of(p).with_values)) for p in pages)
        > len(pages) / 5,
        has_a_page=any(change.old in (page.title, page.stem) for page in pages),
        is_in_a_title=any(change.old in page.title for page in pages),
    )


def _other_values_in(
    page: IndexedPage, change: ValueChange, recent: RecentEdits
) -> Iterator[Occurrence]:
    unit, ours = (
        change.occurrences[0].statement.unit,
        (in_digits(change.old), in_digits(change.new)),
    )
    if unit and any(
        occurrence.statement.unit == unit for occurrence in _occurrences_in(page, change, recent)
    ):
        return  # This page has the old value too, so its other numbers are other facts.
    stated = recent.prose_of(page).with_values
    numbers = chain(NUMBER.finditer(stated), numbers_in_words(stated))
    for number, _ in zip(numbers, range(5 * MAX_OCCURRENCES), strict=False):
        beside = page.text[max(0, number.start() - 1) : number.end() + 30].lower()
        if in_digits(number[0]) not in ours and unit[:4] in beside:
            occurrence = recent.occurrence(page, *number.span())
            if occurrence.statement.unit[:4] == unit[:4]:
                yield occurrence


def _uncertain_occurrences(judged: dict[Verdict, list[Occurrence]]) -> list[Occurrence]:
    """The first uncertain occurrence in each page."""
    return list({p.page.path: p for p in reversed(judged["unsure"])}.values())[::-1][:MAX_UNCERTAIN]


def _with_unit(change: ValueChange) -> tuple[str, str]:
    """The old and the new value with their unit, for showing to the author."""
    page, start, end, statement = change.occurrences[0]
    before = after = ""
    if statement.unit and NUMBER.fullmatch(in_digits(change.new)):
        found = re.match(f"(?i) ?{re.escape(statement.unit)}", page.text[end : end + 40])
        after = found[0] if found else ""
        before = statement.unit if page.text.endswith(statement.unit, 0, start) else ""
    return f"{before}{change.old}{after}", f"{before}{change.new}{after}"


def _diff(change: ValueChange) -> str:
    said = list(dict.fromkeys(occurrence.statement.text for occurrence in change.occurrences))[:3]
    return "\n".join(f"-{now.replace(change.new, change.old, 1)}\n+{now}" for now in said)
