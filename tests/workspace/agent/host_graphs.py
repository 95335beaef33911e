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


@of
async def splits_a_table(state, runtime):
    page = await runtime.context.read_page("a.md")
    at = page.text.index("Keep")
    for text in ("[[Keep|it]]", "[[Keep]]"):
        new = await runtime.context.propose(text, [Edit.replace_span(page, at, at + 4, text)])
        await runtime.context.log(f"{text} {new}")


@of
async def _acts(state, runtime):
    await runtime.context.log("Acted")


stops_first = _acts.compile(interrupt_before=["only"])
spins = of(lambda state: {"said": "x" * 2000}).add_edge("only", "only")
