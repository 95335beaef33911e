"""The graph, step by step."""

import difflib
import hashlib
from typing import Any, Literal

from langgraph.graph import START, StateGraph
from langgraph.runtime import Runtime
from pydantic import BaseModel

from quietwork_markdown.prose import Prose
from quietwork_markdown.values.changes import (
    changed_facts,
    differs_only_in_values,
    find_old_value,
    has_real_change,
    is_stated,
)
from quietwork_proto.v1 import agent_pb2 as pb
from quietwork_sidecar.context import AgentContext, line_of
from quietwork_sidecar.graphs.catalogue import read_survey
from quietwork_sidecar.graphs.drafting import Drafting, add_drafting, brief
from quietwork_sidecar.graphs.revalidation_processing.following import (
    ask_about_doubts,
    follow,
    read_saves,
)
from quietwork_sidecar.line import Line
from quietwork_sidecar.models.chat import Chat
from quietwork_sidecar.values import Edit, Finding, IndexedPage

ENTRIES_PER_STEP = 20


class State(Drafting, total=False):
    last: int
    """The highest id of the entries that have been checked."""
    finished: bool
    followed: str
    """The key of the last changed fact that has been followed. Empty at the end."""
    open: list[int]
    """The sittings that have left something for the author."""


async def check_entries(state: State, runtime: Runtime[AgentContext]) -> State:
    line = line_of(runtime)
    places = {entry: place for place, entry in enumerate((await line.call("ListQueue")).ids)}
    # The cursor needs a fixed order. The queue's own order decides which candidates come first.
    entries = sorted(entry for entry in places if entry > state.get("last", 0))[:ENTRIES_PER_STEP]
    for entry in sorted(entries, key=places.__getitem__):
        flag = await line.call("TakeFlag", pb.FlagRequest(id=entry))
        if flag.page and (page := await line.page(flag.page)):
            await _check(line, entry, flag, page, score=-places[entry])
            await line.log(f"Checked {flag.page} against {flag.source}")
    return State(last=entries[-1]) if entries else State(finished=True)


async def _check(line: Line, entry: int, flag: pb.Flag, page: IndexedPage, score: int) -> None:
    prose = Prose(page.text, (await line.once(read_survey)).dialect).with_values
    edits, told, taken = [], [], list[tuple[int, int]]()
    changed = changed_facts(flag.before, flag.after) + changed_facts(flag.interim, flag.after)
    current = {fact.new for fact in changed}
    for fact in sorted(changed, key=lambda fact: -len(fact.old)):
        if flag.revised and fact.old in current and is_stated(fact.new, prose):
            continue  # One fact has taken another's old value, and the author has followed both.
        spans = [
            s
            for s in find_old_value(fact, prose)
            if not any(s[0] < b and a < s[1] for a, b in taken)
        ]
        taken += spans
        edits += [Edit.replace_span(page, *span, fact.new) for span in spans]
        told += [f'"{fact.old}" to "{fact.new}"'] * bool(spans)
    if not has_real_change(flag.before, flag.after) or (flag.revised and not edits):
        await line.call("SettleFlag", pb.Flag(page=flag.page, source=flag.source))
        return
    change = hashlib.sha256(f"{flag.before}\0{flag.after}".encode()).hexdigest()[:16]
    covered = bool(edits) and differs_only_in_values(flag.before, flag.after)
    # The runtime reads the key, to know which entry a decision closes.
    details = {"key": f"{entry} {'all' if covered else 'part'} {change}", "score": score}
    facts = brief(entry=entry, hash=page.hash, score=score)
    if edits or line.request.HasField("model"):
        reason = f'It is derived from "{flag.source}", which has changed:\n{_diff(flag)}'
        summary = f"{page.stem}: change {', '.join(told)}"
        offered = await line.offer(summary, edits, reason=reason, brief=facts, **details)
        covered &= offered.verdict != "refused"
    if not covered:
        message = f'Its source "{flag.source}" has changed.'
        finding = Finding(
            kind="stale", page=page.path, target=flag.source, message=message, detail=_diff(flag)
        )
        await line.report([finding])


async def follow_facts(state: State, runtime: Runtime[AgentContext]) -> State:
    line, still_open = line_of(runtime), set(state.get("open", []))
    saves = await line.once(read_saves)
    keys = sorted(key for key in saves.changes if key > state.get("followed", ""))
    for key in keys[:ENTRIES_PER_STEP]:
        if await follow(line, key):
            still_open.update(saves.changes[key].sittings)
    if len(keys) > ENTRIES_PER_STEP:
        return State(followed=keys[ENTRIES_PER_STEP - 1], open=sorted(still_open))
    # A change is known by its first sitting, which must last as long as any other of them does.
    still_open |= {c.sittings[0] for c in saves.changes.values() if still_open & set(c.sittings)}
    if closed := saves.days.keys() - still_open:
        await line.call("CloseSittings", pb.Queue(sittings=closed))
    return State(followed="")


class Replacement(BaseModel):
    old: str
    new: str


class Revision(BaseModel):
    """Changes to the derived page."""

    replacements: list[Replacement]
    summary: str


async def revise(line: Line, chat: Chat, facts: dict[str, Any], details: dict[str, Any]) -> None:
    if "fact" in facts:
        await ask_about_doubts(line, chat, facts["fact"], details)
        return
    flag = await line.call("TakeFlag", pb.FlagRequest(id=facts["entry"]))
    if not flag.page or not (page := await line.page(flag.page)):
        return
    instructions = (
        "A source has changed. Make the page that is derived from it agree, with as few changes as"
        " you can. Each `old` must be copied exactly from the derived page, and occur there once."
    )
    data = f"The source's diff:\n{_diff(flag)[:8000]}\n\nThe derived page:\n{page.body}"
    if (revision := await chat.structured(Revision, instructions, data)) is None:
        return
    if revision.replacements and all(
        r.old and page.body.count(r.old) == 1 for r in revision.replacements
    ):
        places = [(page.body_start + page.body.index(r.old), r) for r in revision.replacements]
        edits = [Edit.replace_span(page, at, at + len(r.old), r.new) for at, r in places]
        reason = f'Drafted by the model. Its source "{flag.source}" has changed:\n{_diff(flag)}'
        await line.offer(f"{page.stem}: {revision.summary}", edits, reason=reason, **details)
    else:
        await line.log(f'No draft: the model\'s revision does not quote one place in "{page.path}"')


def _diff(flag: pb.Flag) -> str:
    lines = difflib.unified_diff(
        flag.before.splitlines(), flag.after.splitlines(), n=1, lineterm=""
    )
    return "\n".join(list(lines)[2:])


def _next(state: State) -> Literal["check_entries", "follow_facts"]:
    return "follow_facts" if state.get("finished") else "check_entries"


def _after_facts(state: State) -> Literal["follow_facts", "draft"]:
    return "follow_facts" if state.get("followed") else "draft"


graph = StateGraph(State, context_schema=AgentContext)
graph.add_node(check_entries)
graph.add_node(follow_facts)
add_drafting(graph, revise)
graph.add_edge(START, "check_entries")
graph.add_conditional_edges("check_entries", _next)
graph.add_conditional_edges("follow_facts", _after_facts)
