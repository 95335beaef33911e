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

MOST_PASSED = 3

Drafter = Callable[[Line, Chat, dict[str, Any], dict[str, Any]], Awaitable[None]]
"""Takes a candidate's brief, and the details with which to submit a draft in its place."""


class Drafting(TypedDict, total=False):
    drafted: str
    """The key of the last candidate that had its turn. Empty at the end."""
    passed: list[str]
    """Those whose call the server refused. A later traversal gives them another turn."""


def brief(**facts: Any) -> str:
    return json.dumps(facts, sort_keys=True)


def add_drafting(graph: StateGraph[Any, AgentContext, Any, Any], drafter: Drafter) -> None:
    async def draft(state: Drafting, runtime: Runtime[AgentContext]) -> Drafting:
        line, chat = line_of(runtime), chat_of(runtime)
        if not chat.usable:
            return Drafting(drafted="")
        last, passed = state.get("drafted", ""), state.get("passed", [])
        turn = await line.call("NextDraft", pb.Draft(key=last, passed=passed))
        if turn.key:
            facts = json.loads(turn.brief)
            details = {"key": turn.key, "brief": turn.brief, "drafted": True}
            chat.last_failure = None
            await drafter(line, chat, facts, {**details, "score": facts.get("score", 0)})
            if chat.last_failure and chat.last_failure.kind == "rejected":
                passed = [*passed, turn.key]
        if passed and chat.usable and (not turn.key or len(passed) >= MOST_PASSED):
            line.trouble = "failed", str(chat.last_failure or "the model's server refused a call")
        return Drafting(drafted=turn.key if chat.usable else "", passed=passed)

    def onward(state: Drafting) -> Literal["draft", "__end__"]:
        return "draft" if state.get("drafted") else "__end__"

    graph.add_node(draft)
    graph.add_conditional_edges("draft", onward)
