"""The graph that updates pages after a source changes.

It first checks the queued pages that declare `derived_from`, and then looks for changed values in
pages that declare nothing. The protocol calls a queue entry a flag.
"""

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
from quietwork_sidecar.context import AgentContext, client_of
from quietwork_sidecar.graphs.catalogue import read_survey
from quietwork_sidecar.graphs.drafting import DraftingState, add_drafting, make_brief
from quietwork_sidecar.graphs.revalidation_processing.fact_propagation import (
    ask_about_uncertain,
    propagate_change,
    read_recent_edits,
)
from quietwork_sidecar.indexed_pages import IndexedPage
from quietwork_sidecar.models.chat import Chat
from quietwork_sidecar.runtime_client import RuntimeClient
from quietwork_sidecar.values import Edit, Finding

ENTRIES_PER_STEP = 20


class State(DraftingState, total=False):
    last: int
    """The highest id among the queue entries that have been checked."""
    finished: bool
    followed: str
    """The key of the last changed value that was propagated. Empty when there are no more."""
    open: list[int]
    """The ids of the edit sessions that still have a candidate or a finding for the author."""


async def check_entries(state: State, runtime: Runtime[AgentContext]) -> State:
    """Check the next few queued pages against the sources that they are derived from."""
    client = client_of(runtime)
    positions = {
        entry: position for position, entry in enumerate((await client.call("ListQueue")).ids)
    }
    # The cursor goes by id, which is stable. The position in the queue only sets the score.
    entries = sorted(entry for entry in positions if entry > state.get("last", 0))[
        :ENTRIES_PER_STEP
    ]
    for entry in sorted(entries, key=positions.__getitem__):
        flag = await client.call("TakeFlag", pb.FlagRequest(id=entry))
        if flag.page and (page := await client.read_page(flag.page)):
            await _check_derived_page(client, entry, flag, page, score=-positions[entry])
            await client.log(f"Checked {flag.page} against {flag.source}")
    return State(last=entries[-1]) if entries else State(finished=True)


async def _check_derived_page(
    client: RuntimeClient, entry: int, flag: pb.Flag, page: IndexedPage, score: int
) -> None:
    prose = Prose(page.text, (await client.cached(read_survey)).dialect).with_values
    edits, described, taken = [], [], list[tuple[int, int]]()
    changed = changed_facts(flag.before, flag.after) + changed_facts(flag.interim, flag.after)
    current = {fact.new for fact in changed}
    for fact in sorted(changed, key=lambda fact: -len(fact.old)):
        if flag.revised and fact.old in current and is_stated(fact.new, prose):
            continue  # This old value is another fact's new one, and the author has updated both.
        spans = [
            s
            for s in find_old_value(fact, prose)
            if not any(s[0] < b and a < s[1] for a, b in taken)
        ]
        taken += spans
        edits += [Edit.replace_span(page, *span, fact.new) for span in spans]
        described += [f'"{fact.old}" to "{fact.new}"'] * bool(spans)
    if not has_real_change(flag.before, flag.after) or (flag.revised and not edits):
        await client.call("ResolveFlag", pb.Flag(page=flag.page, source=flag.source))
        return
    change = hashlib.sha256(f"{flag.before}\0{flag.after}".encode()).hexdigest()[:16]
    covered = bool(edits) and differs_only_in_values(flag.before, flag.after)
    # The runtime parses this key to find the entry that accepting or rejecting closes.
    details = {"key": f"{entry} {'all' if covered else 'part'} {change}", "score": score}
    facts = make_brief(entry=entry, hash=page.hash, score=score)
    if edits or client.request.HasField("model"):
        reason = f'It is derived from "{flag.source}", which has changed:\n{_diff(flag)}'
        summary = f"{page.stem}: change {', '.join(described)}"
        offered = await client.try_submit(summary, edits, reason=reason, brief=facts, **details)
        covered &= offered.verdict != "refused"
    if not covered:
        message = f'Its source "{flag.source}" has changed.'
        finding = Finding(
            kind="stale", page=page.path, target=flag.source, message=message, detail=_diff(flag)
        )
        await client.report([finding])


async def follow_facts(state: State, runtime: Runtime[AgentContext]) -> State:
    """Propagate the next few changed values, and at the end close the finished edit sessions."""
    client, still_open = client_of(runtime), set(state.get("open", []))
    recent = await client.cached(read_recent_edits)
    keys = sorted(key for key in recent.changes if key > state.get("followed", ""))
    for key in keys[:ENTRIES_PER_STEP]:
        if await propagate_change(client, key):
            still_open.update(recent.changes[key].sessions)
    if len(keys) > ENTRIES_PER_STEP:
        return State(followed=keys[ENTRIES_PER_STEP - 1], open=sorted(still_open))
    # A change's key names its first session, so keep that open while any of its others is.
    still_open |= {c.sessions[0] for c in recent.changes.values() if still_open & set(c.sessions)}
    if closed := recent.days.keys() - still_open:
        await client.call("CloseEditSessions", pb.Queue(edit_sessions=closed))
    return State(followed="")


class Replacement(BaseModel):
    old: str
    new: str


class Revision(BaseModel):
    """Changes to the derived page."""

    replacements: list[Replacement]
    summary: str


async def revise(
    client: RuntimeClient, chat: Chat, facts: dict[str, Any], details: dict[str, Any]
) -> None:
    """Ask the model to revise a derived page, or to judge a changed value's uncertain matches."""
    if "fact" in facts:
        await ask_about_uncertain(client, chat, facts["fact"], details)
        return
    flag = await client.call("TakeFlag", pb.FlagRequest(id=facts["entry"]))
    if not flag.page or not (page := await client.read_page(flag.page)):
        return
    instructions = (
        "A source has changed. Make the page that is derived from it agree, with as few changes as"
        " you can. Each `old` must be copied exactly from the derived page, and occur there once."
    )
    data = f"The source's diff:\n{_diff(flag)[:8000]}\n\nThe derived page:\n{page.body}"
    if (revision := await chat.ask_grounded(Revision, instructions, data)) is None:
        return
    if revision.replacements and all(
        r.old and page.body.count(r.old) == 1 for r in revision.replacements
    ):
        positions = [(page.body_start + page.body.index(r.old), r) for r in revision.replacements]
        edits = [Edit.replace_span(page, at, at + len(r.old), r.new) for at, r in positions]
        reason = f'Drafted by the model. Its source "{flag.source}" has changed:\n{_diff(flag)}'
        await client.try_submit(f"{page.stem}: {revision.summary}", edits, reason=reason, **details)
    else:
        await client.log(
            f'No draft: the model\'s revision does not quote one place in "{page.path}"'
        )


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
