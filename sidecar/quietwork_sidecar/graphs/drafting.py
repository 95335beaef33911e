"""The last node of every built-in graph, where the model drafts one candidate in each step.

The runtime hands out only the candidates that the author is about to see, best first. So no model
call is spent on a candidate that is held back, and none is made twice.
"""

import json
from collections.abc import Awaitable, Callable
from typing import Any, Literal, TypedDict

from langgraph.graph import StateGraph
from langgraph.runtime import Runtime

from quietwork_proto.v1 import agent_pb2 as pb
from quietwork_sidecar.context import AgentContext, chat_of, client_of
from quietwork_sidecar.models.chat import Chat
from quietwork_sidecar.runtime_client import RuntimeClient

MAX_REJECTED_CALLS = 3

Drafter = Callable[[RuntimeClient, Chat, dict[str, Any], dict[str, Any]], Awaitable[None]]
"""Takes the facts in a candidate's brief, and the options for submitting a draft to replace it."""


class DraftingState(TypedDict, total=False):
    drafted: str
    """The key of the last candidate that was sent to the model. Empty when there are no more."""
    passed: list[str]
    """The keys of the candidates whose call the server rejected.

    A later traversal tries them again.
    """


def make_brief(**facts: Any) -> str:
    """Encode what a `Drafter` will need to know. The runtime stores it with the candidate."""
    return json.dumps(facts, sort_keys=True)


def add_drafting(graph: StateGraph[Any, AgentContext, Any, Any], drafter: Drafter) -> None:
    async def draft(state: DraftingState, runtime: Runtime[AgentContext]) -> DraftingState:
        client, chat = client_of(runtime), chat_of(runtime)
        if not chat.usable:
            return DraftingState(drafted="")
        last, rejected = state.get("drafted", ""), state.get("passed", [])
        candidate = await client.call("NextDraft", pb.Draft(key=last, passed=rejected))
        if candidate.key:
            facts = json.loads(candidate.brief)
            details = {"key": candidate.key, "brief": candidate.brief, "drafted": True}
            chat.last_failure = None
            await drafter(client, chat, facts, {**details, "score": facts.get("score", 0)})
            if chat.last_failure and chat.last_failure.kind == "rejected":
                rejected = [*rejected, candidate.key]
        if rejected and chat.usable and (not candidate.key or len(rejected) >= MAX_REJECTED_CALLS):
            client.problem_outcome = (
                "failed",
                str(chat.last_failure or "the model's server refused a call"),
            )
        return DraftingState(drafted=candidate.key if chat.usable else "", passed=rejected)

    def after_draft(state: DraftingState) -> Literal["draft", "__end__"]:
        return "draft" if state.get("drafted") else "__end__"

    graph.add_node(draft)
    graph.add_conditional_edges("draft", after_draft)
