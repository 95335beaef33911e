"""The graph that reports broken links, orphans and type drift, and proposes their repairs."""

import re
from collections.abc import Iterator
from typing import Literal

from langgraph.graph import START, StateGraph
from langgraph.runtime import Runtime

from quietwork_sidecar.context import AgentContext, client_of
from quietwork_sidecar.graphs.catalogue import read_catalogue, read_survey
from quietwork_sidecar.graphs.drafting import DraftingState, add_drafting
from quietwork_sidecar.graphs.structural_maintenance.link_repairs import (
    MAX_REPAIRS,
    choose_target,
    propose_repairs,
)
from quietwork_sidecar.graphs.structural_maintenance.type_drift import Drift, find_drift
from quietwork_sidecar.indexed_pages import IndexedPage
from quietwork_sidecar.values import Edit, Finding

# In a workspace this large where most pages are orphans, one finding stands for them all.
MANY_PAGES = 50
# Each step costs several syncs to disk, so the pages are checked in a few large batches.
MIN_PAGES_PER_STEP = 200
TARGET_STEPS = 6


class State(DraftingState, total=False):
    cursor: str
    done: int
    total: int
    lists_orphans: bool
    finished: bool


async def survey(state: State, runtime: Runtime[AgentContext]) -> State:
    """Count the pages with problems, and decide whether to list orphans one by one."""
    found = await client_of(runtime).cached(read_survey)
    mostly_orphans = found.pages >= MANY_PAGES and 2 * found.orphans > found.pages
    if mostly_orphans:
        message = (
            f"{found.orphans:,} of {found.pages:,} pages have no link to them,"
            " so they are not listed one by one."
        )
        await runtime.context.report([Finding(kind="orphan", message=message)])
    return State(cursor="", done=0, total=found.faulty, lists_orphans=not mostly_orphans)


async def check_batch(state: State, runtime: Runtime[AgentContext]) -> State:
    """Report the findings of the next batch of pages with problems."""
    client, limit = client_of(runtime), max(MIN_PAGES_PER_STEP, state["total"] // TARGET_STEPS)
    if not (
        pages := await client.read_batch(
            state["cursor"], links="broken", only="faulty", limit=limit
        )
    ):
        return State(finished=True)
    await client.report(f for page in pages for f in _findings_for(page, state["lists_orphans"]))
    done = state["done"] + len(pages)
    await client.log(f"Looked into {done:,} pages", done, max(done, state["total"]))
    return State(cursor=pages[-1].path, done=done)


async def repair_links(state: State, runtime: Runtime[AgentContext]) -> State:
    await propose_repairs(client_of(runtime))
    return State()


async def check_types(state: State, runtime: Runtime[AgentContext]) -> State:
    """Report type drift, and propose a correction where there is an obvious one."""
    client = client_of(runtime)
    pages = (await client.cached(read_catalogue)).pages.values()
    found = list(find_drift(page for page in pages if page.fields))
    await client.report(
        Finding(kind="type_drift", page=d.page, target=d.field, message=d.message) for d in found
    )
    for drift in [d for d in found if d.new_name or d.new_value is not None][:MAX_REPAIRS]:
        if (page := await client.read_page(drift.page)) and (
            edits := _edits_for_drift(page, drift)
        ):
            change = (
                f'rename "{drift.field}" to "{drift.new_name}"'
                if drift.new_name
                else f'correct "{drift.field}"'
            )
            await client.try_submit(
                f"{page.stem}: {change}", edits, reason=drift.message, score=50, repeatable=True
            )
    return State()


def _edits_for_drift(page: IndexedPage, drift: Drift) -> list[Edit]:
    if drift.new_name is None:
        return [Edit.set_field(page, drift.field, drift.new_value)] if page.body_start else []
    key = re.compile(rf"""^["']?({re.escape(drift.field)})["']?[ \t]*:""", re.MULTILINE)
    found = key.search(page.text, 0, page.body_start or 2000)
    plain = re.fullmatch(r"\w[\w -]*", drift.new_name)
    return [Edit.replace_span(page, *found.span(1), drift.new_name)] if found and plain else []


def _findings_for(page: IndexedPage, lists_orphans: bool) -> Iterator[Finding]:
    if (problem := page.problem) is not None:
        yield Finding(kind=problem.kind, page=page.path, line=problem.line, message=problem.message)
    for link in page.links:
        if link.status == "broken_anchor":
            part = "block" if link.fragment.startswith("^") else "heading"
            where = f'"{link.reaches}"' if link.target else "This page"
            message = f'{where} has no {part} "{link.fragment}".'
        elif link.style == "block":
            message = f"No block has the id {link.target}."
        else:
            message = f'No page or file is called "{link.target}".'
        yield Finding(
            kind=link.status, page=page.path, line=link.line, target=link.target, message=message
        )
    if page.orphan and lists_orphans:
        yield Finding(kind="orphan", page=page.path, message="No other page links here.")


def _next(state: State) -> Literal["check_batch", "repair_links"]:
    return "repair_links" if state.get("finished") else "check_batch"


graph = StateGraph(State, context_schema=AgentContext)
for node in (survey, check_batch, repair_links, check_types):
    graph.add_node(node)
add_drafting(graph, choose_target)
graph.add_edge(START, "survey")
graph.add_edge("survey", "check_batch")
graph.add_conditional_edges("check_batch", _next)
graph.add_edge("repair_links", "check_types")
graph.add_edge("check_types", "draft")
