"""Walks the workspace in batches, and reports broken links, orphans and files with problems."""

from collections.abc import Iterator
from typing import Literal, TypedDict

from langgraph.graph import START, StateGraph
from langgraph.runtime import Runtime

from quietwork_proto.v1 import agent_pb2 as pb
from quietwork_sidecar.context import AgentContext

# From this many pages, orphans that are the rule are one finding: the author does not link.
MANY_PAGES = 50


class State(TypedDict, total=False):
    cursor: str
    done: int
    total: int
    lists_orphans: bool
    finished: bool


async def survey(state: State, runtime: Runtime[AgentContext]) -> State:
    found = await runtime.context.survey()
    mostly_orphans = found.pages >= MANY_PAGES and 2 * found.orphans > found.pages
    message = (
        f"{found.orphans:,} of {found.pages:,} pages have no link to them,"
        " so they are not listed one by one."
    )
    findings = [pb.Finding(kind="orphan", message=message)] if mostly_orphans else []
    await runtime.context.report(findings, pb.Coverage(through=""))
    return State(cursor="", done=0, total=found.files, lists_orphans=not mostly_orphans)


async def check_batch(state: State, runtime: Runtime[AgentContext]) -> State:
    context = runtime.context
    pages = await context.read_pages(after=state["cursor"], links="broken")
    findings = [finding for page in pages for finding in _faults(page, state["lists_orphans"])]
    last = pages[-1].path if pages else None
    await context.report(findings, pb.Coverage(after=state["cursor"], through=last))
    if last is None:
        return State(finished=True)
    done = state["done"] + len(pages)
    await context.log(f"Checked {done:,} pages", done=done, total=max(done, state["total"]))
    return State(cursor=last, done=done)


def _faults(page: pb.Page, lists_orphans: bool) -> Iterator[pb.Finding]:
    if page.HasField("problem"):
        yield page.problem
    for link in page.links:
        if link.status == "broken_anchor":
            part = "block" if link.fragment.startswith("^") else "heading"
            where = f'"{link.reaches}"' if link.target else "This page"
            message = f'{where} has no {part} "{link.fragment}".'
        elif link.style == "block":
            message = f"No block has the id {link.target}."
        else:
            message = f'No page or file is called "{link.target}".'
        yield pb.Finding(
            kind=link.status, page=page.path, line=link.line, target=link.target, message=message
        )
    if page.orphan and lists_orphans:
        yield pb.Finding(kind="orphan", page=page.path, message="No other page links here.")


def _next(state: State) -> Literal["check_batch", "__end__"]:
    return "__end__" if state.get("finished") else "check_batch"


graph = StateGraph(State, context_schema=AgentContext)
graph.add_node(survey)
graph.add_node(check_batch)
graph.add_edge(START, "survey")
graph.add_edge("survey", "check_batch")
graph.add_conditional_edges("check_batch", _next)
