"""Reports each TODO, and proposes `status: draft` for the pages that have one."""

from typing import TypedDict

from langgraph.graph import END, START, StateGraph
from langgraph.runtime import Runtime

from quietwork_sidecar import AgentContext, Edit, Finding


class State(TypedDict, total=False):
    cursor: str | None  # Every step is checkpointed, so keep a cursor here and never pages.


async def check(state: State, runtime: Runtime[AgentContext]) -> State:
    agent = runtime.context
    pages = await agent.read_pages(after=state.get("cursor") or "")
    for page in pages:
        if "TODO" in page.body:
            await agent.report([Finding(kind="todo", page=page.path, message="It has a TODO.")])
            if "status" not in page.fields:
                edit = Edit.set_field(page, "status", "draft")
                await agent.propose(f"Mark {page.title} as a draft", [edit])
    return {"cursor": pages[-1].path if pages else None}


graph = StateGraph(State, context_schema=AgentContext)
graph.add_node(check)
graph.add_edge(START, "check")
graph.add_conditional_edges("check", lambda state: "check" if state["cursor"] else END)
