"""The last part of every built-in graph: the model's turn, with one call in each step.

The runtime hands out the candidates that the author is about to see, best first. So no call is
spent on one that would wait, and none is made twice.
"""

import json
from collections.abc import Awaitable, Callable
from typing import Any, Literal, TypedDict

from langgraph.graph import StateGraph
from langgraph.runtime import Runtime

from quietwork_proto.v1 import agent_pb2 as pb
from quietwork_sidecar.context import AgentContext, chat_of, line_of
from quietwork_sidecar.line import Line
from quietwork_sidecar.models.chat import Chat

Drafter = Callable[[Line, Chat, dict[str, Any], dict[str, Any]], Awaitable[None]]
"""Takes a candidate's brief, and the details with which to submit a draft in its place."""


class Drafting(TypedDict, total=False):
    drafted: str
    """The key of the last candidate that had its turn. Empty at the end."""


def brief(**facts: Any) -> str:
    return json.dumps(facts, sort_keys=True)


def add_drafting(graph: StateGraph[Any, AgentContext, Any, Any], drafter: Drafter) -> None:
    async def draft(state: Drafting, runtime: Runtime[AgentContext]) -> Drafting:
        line, chat = line_of(runtime), chat_of(runtime)
        if not chat.usable:
            return Drafting(drafted="")
        turn = await line.call("NextDraft", pb.Draft(key=state.get("drafted", "")))
        if turn.key:
            facts = json.loads(turn.brief)
            details = {"key": turn.key, "brief": turn.brief, "drafted": True}
            await drafter(line, chat, facts, {**details, "score": facts.get("score", 0)})
        return Drafting(drafted=turn.key if chat.usable else "")

    def onward(state: Drafting) -> Literal["draft", "__end__"]:
        return "draft" if state.get("drafted") else "__end__"

    graph.add_node(draft)
    graph.add_conditional_edges("draft", onward)
