"""Graphs of one node, imported by the sidecar."""

from typing import TypedDict

from langgraph.graph import START, StateGraph
from langgraph.types import interrupt

from quietwork_sidecar import AgentContext, Edit


class State(TypedDict, total=False):
    said: str


def of(node):
    return (
        StateGraph(State, context_schema=AgentContext)
        .add_node("only", node)
        .add_edge(START, "only")
    )


@of
async def creates(state, runtime):
    await runtime.context.propose("A page", [Edit.create_page("New.md", "x")])


@of
async def asks(state, runtime):
    await runtime.context.log(f"{interrupt('First?')} {interrupt('Second?')}")


@of
async def idles(state, runtime):
    return {"said": "x" * 2000}
