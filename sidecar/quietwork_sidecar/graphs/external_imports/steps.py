"""The graph, step by step."""

import asyncio
from typing import Any, Literal

from langgraph.graph import START, StateGraph
from langgraph.runtime import Runtime
from pydantic import BaseModel

from quietwork_proto.v1 import agent_pb2 as pb
from quietwork_sidecar.context import AgentContext, line_of
from quietwork_sidecar.graphs.drafting import Drafting, add_drafting, brief
from quietwork_sidecar.graphs.external_imports.feeds import Malformed, from_feed
from quietwork_sidecar.graphs.external_imports.items import Item, from_file
from quietwork_sidecar.line import Line
from quietwork_sidecar.models.chat import Chat
from quietwork_sidecar.values import Edit, Finding

MOST_FILES_IN_A_RUN = 1000
SHORT_ENOUGH = 100


class State(Drafting, total=False):
    source: int
    after: str
    files: int
    failed: int


async def poll(state: State, runtime: Runtime[AgentContext]) -> State:
    """One feed, or some of one folder's files."""
    line, number = line_of(runtime), state.get("source", 0)
    request = pb.ReadSourceRequest(source=number, after=state.get("after", ""))
    content: pb.SourceContent = await line.call("ReadSource", request)
    try:
        items = await asyncio.to_thread(from_feed, content) if content.feed else []
    except Malformed as error:
        items, content.error = [], str(error)
    items += [from_file(file, content.name) for file in content.files if not file.error]
    new = [
        await _propose(line, item, key=item.key, score=-place) for place, item in enumerate(items)
    ]
    problems = {f"{content.name}/{file.name}": file.error for file in content.files if file.error}
    problems |= {content.name: content.error} if content.error else {}
    await line.report(
        Finding(
            kind="unreadable", target=name, message=f"{name} was not imported: {error.rstrip('.')}."
        )
        for name, error in problems.items()
    )
    await line.log(
        f"{content.name}: {content.error or f'{sum(new)} new'}", number, line.request.sources
    )
    files = state.get("files", 0) + len(content.files)
    if content.files and files < MOST_FILES_IN_A_RUN:
        return State(after=content.files[-1].name, files=files)
    content.ClearField("feed")
    content.ClearField("files")
    await line.call("SourceDone", content)
    return State(
        source=number + 1, after="", files=0, failed=state.get("failed", 0) + bool(content.error)
    )


async def take_stock(state: State, runtime: Runtime[AgentContext]) -> State:
    if state.get("failed", 0) >= (line := line_of(runtime)).request.sources:
        line.trouble = "failed", "none of its sources could be read"
    return State()


async def _propose(line: Line, item: Item, summary: str = "", **details: Any) -> bool:
    if line.request.HasField("model") and "brief" not in details:
        details["brief"] = brief(item=item, score=details["score"])
    for path in item.paths():
        offered = await line.offer(
            f"Import {item.label}",
            [Edit.create_page(path, item.text(summary))],
            reason=f"It is new at {item.source}." + " The model wrote the summary." * bool(summary),
            lasting=True,
            twin=item.twin,
            **details,
        )
        if offered.verdict != "outdated":
            break
    return offered.verdict == "new"


class Summary(BaseModel):
    """What the item says."""

    summary: str


async def summarise(line: Line, chat: Chat, facts: dict[str, Any], details: dict[str, Any]) -> None:
    item = Item(*facts["item"])
    instructions = "Summarise the item in one or two plain sentences, in its own language."
    draft = await chat.structured(Summary, instructions, f"{item.title}\n\n{item.body[:8000]}")
    # A small model pads a short item with sentences of its own.
    if draft is not None and len(draft.summary) > max(len(item.body), SHORT_ENOUGH):
        await line.log(f'No draft: the model\'s summary of "{item.label}" is longer than the item')
    elif draft is not None and draft.summary.strip():
        await _propose(line, item, draft.summary[:1000], **details)
    elif draft is not None:
        await line.log(f'No draft: the model\'s summary of "{item.label}" is empty')


def _next(state: State, runtime: Runtime[AgentContext]) -> Literal["poll", "take_stock"]:
    return "poll" if state.get("source", 0) < line_of(runtime).request.sources else "take_stock"


graph = StateGraph(State, context_schema=AgentContext)
graph.add_node(poll)
graph.add_node(take_stock)
add_drafting(graph, summarise)
graph.add_edge(START, "poll")
graph.add_conditional_edges("poll", _next)
graph.add_edge("take_stock", "draft")
