"""The graph that polls each source and proposes a page for each new item."""

import asyncio
from typing import Any, Literal

from langgraph.graph import START, StateGraph
from langgraph.runtime import Runtime
from pydantic import BaseModel

from quietwork_proto.v1 import agent_pb2 as pb
from quietwork_sidecar.context import AgentContext, client_of
from quietwork_sidecar.graphs.drafting import DraftingState, add_drafting, make_brief
from quietwork_sidecar.graphs.external_imports.feeds import MalformedFeed, from_feed
from quietwork_sidecar.graphs.external_imports.items import Item, from_file
from quietwork_sidecar.models.chat import Chat
from quietwork_sidecar.runtime_client import RuntimeClient
from quietwork_sidecar.values import Edit, Finding

MAX_FILES_PER_RUN = 1000
ALWAYS_ALLOWED_SUMMARY_LENGTH = 100


class State(DraftingState, total=False):
    source: int
    after: str
    files: int
    failed: int


async def poll(state: State, runtime: Runtime[AgentContext]) -> State:
    """Read one feed, or one batch of a folder's files, and propose the items."""
    client, number = client_of(runtime), state.get("source", 0)
    request = pb.ReadSourceRequest(source=number, after=state.get("after", ""))
    content: pb.SourceContent = await client.call("ReadSource", request)
    try:
        items = await asyncio.to_thread(from_feed, content) if content.feed else []
    except MalformedFeed as error:
        items, content.error = [], str(error)
    items += [from_file(file, content.name) for file in content.files if not file.error]
    new = [
        await _propose(client, item, key=item.key, score=-index) for index, item in enumerate(items)
    ]
    problems = {f"{content.name}/{file.name}": file.error for file in content.files if file.error}
    problems |= {content.name: content.error} if content.error else {}
    await client.report(
        Finding(
            kind="unreadable", target=name, message=f"{name} was not imported: {error.rstrip('.')}."
        )
        for name, error in problems.items()
    )
    await client.log(
        f"{content.name}: {content.error or f'{sum(new)} new'}", number, client.request.sources
    )
    files = state.get("files", 0) + len(content.files)
    if content.files and files < MAX_FILES_PER_RUN:
        return State(after=content.files[-1].name, files=files)
    content.ClearField("feed")
    content.ClearField("files")
    await client.call("SourceDone", content)
    return State(
        source=number + 1, after="", files=0, failed=state.get("failed", 0) + bool(content.error)
    )


async def take_stock(state: State, runtime: Runtime[AgentContext]) -> State:
    """Mark the traversal as failed if every source failed."""
    if state.get("failed", 0) >= (client := client_of(runtime)).request.sources:
        client.problem_outcome = "failed", "none of its sources could be read"
    return State()


async def _propose(client: RuntimeClient, item: Item, summary: str = "", **details: Any) -> bool:
    if client.request.HasField("model") and "brief" not in details:
        details["brief"] = make_brief(item=item, score=details["score"])
    for path in item.paths():
        offered = await client.try_submit(
            f"Import {item.label}",
            [Edit.create_page(path, item.text(summary))],
            reason=f"It is new at {item.source}." + " The model wrote the summary." * bool(summary),
            lasting=True,
            duplicate_key=item.twin,
            **details,
        )
        if offered.verdict != "outdated":
            break
    return offered.verdict == "new"


class Summary(BaseModel):
    """What the item says."""

    summary: str


async def summarise(
    client: RuntimeClient, chat: Chat, facts: dict[str, Any], details: dict[str, Any]
) -> None:
    item = Item(*facts["item"])
    instructions = "Summarise the item in one or two plain sentences, in its own language."
    draft = await chat.ask_grounded(Summary, instructions, f"{item.title}\n\n{item.body[:8000]}")
    # A small model may pad a short item with sentences of its own.
    if draft is not None and len(draft.summary) > max(
        len(item.body), ALWAYS_ALLOWED_SUMMARY_LENGTH
    ):
        await client.log(
            f'No draft: the model\'s summary of "{item.label}" is longer than the item'
        )
    elif draft is not None and draft.summary.strip():
        await _propose(client, item, draft.summary[:1000], **details)
    elif draft is not None:
        await client.log(f'No draft: the model\'s summary of "{item.label}" is empty')


def _next(state: State, runtime: Runtime[AgentContext]) -> Literal["poll", "take_stock"]:
    return "poll" if state.get("source", 0) < client_of(runtime).request.sources else "take_stock"


graph = StateGraph(State, context_schema=AgentContext)
graph.add_node(poll)
graph.add_node(take_stock)
add_drafting(graph, summarise)
graph.add_edge(START, "poll")
graph.add_conditional_edges("poll", _next)
graph.add_edge("take_stock", "draft")
