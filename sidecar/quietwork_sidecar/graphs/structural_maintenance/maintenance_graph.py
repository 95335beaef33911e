"""The graph that reports orphans and type drift, and proposes repairs for links and fields.

Broken links themselves are reported by the runtime, as it indexes.
"""

import re
from typing import Any

from langgraph.graph import START, StateGraph
from langgraph.runtime import Runtime

from quietwork_sidecar.context import AgentContext, client_of
from quietwork_sidecar.graphs.catalogue import read_catalogue
from quietwork_sidecar.graphs.checks import Checks, read_changes
from quietwork_sidecar.graphs.drafting import DraftingState, add_drafting
from quietwork_sidecar.graphs.structural_maintenance.anchor_repairs import propose_anchor_repairs
from quietwork_sidecar.graphs.structural_maintenance.grouped_repairs import MAX_REPAIRS
from quietwork_sidecar.graphs.structural_maintenance.link_repairs import (
    choose_target,
    propose_repairs,
)
from quietwork_sidecar.graphs.structural_maintenance.move_repairs import propose_move_repairs
from quietwork_sidecar.graphs.structural_maintenance.type_drift import Drift, find_drift
from quietwork_sidecar.indexed_pages import IndexedPage
from quietwork_sidecar.runtime_client import RuntimeClient
from quietwork_sidecar.values import Edit, Finding


async def list_orphans(state: DraftingState, runtime: Runtime[AgentContext]) -> DraftingState:
    changes = await (client := client_of(runtime)).cached(read_changes)
    if changes.everything or changes.backlinks:
        await client.call("ReportOrphans")
    what = "every page" if changes.everything else f"what {len(changes.pages):,} saved pages affect"
    await client.log(f"Checking {what}")
    return DraftingState()


async def repair_links(state: DraftingState, runtime: Runtime[AgentContext]) -> DraftingState:
    for propose in (propose_move_repairs, propose_repairs, propose_anchor_repairs):
        await propose(client_of(runtime))
    return DraftingState()


async def check_types(state: DraftingState, runtime: Runtime[AgentContext]) -> DraftingState:
    """Report type drift, and propose a correction where there is an obvious one."""
    client = client_of(runtime)
    reports = await Checks.of(client, "types", _report_drift)
    repairs = await Checks.of(client, "field", _correct_drift)
    if not (repairs.changes.everything or repairs.changes.fields):
        await repairs.keep()
        await repairs.finish()
        return DraftingState()
    pages = (await client.cached(read_catalogue)).pages.values()
    found = list(find_drift(page for page in pages if page.fields))
    await reports.replace_all({"all": [drift[:3] for drift in found]}, 1)
    obvious = (drift for drift in found if drift.new_name or drift.new_value is not None)
    await repairs.replace_all({"\n".join(drift[:3]): drift for drift in obvious}, MAX_REPAIRS)
    return DraftingState()


async def _report_drift(client: RuntimeClient, found: list[list[str]]) -> None:
    await client.report(
        Finding(kind="type_drift", page=page, target=field, message=message)
        for page, field, message in found
    )


async def _correct_drift(client: RuntimeClient, inputs: list[Any]) -> None:
    drift = Drift(*inputs)
    if (page := await client.read_page(drift.page)) and (edits := _edits_for_drift(page, drift)):
        change = (
            f'rename "{drift.field}" to "{drift.new_name}"'
            if drift.new_name
            else f'correct "{drift.field}"'
        )
        await client.try_submit(
            f"{page.stem}: {change}", edits, reason=drift.message, score=50, repeatable=True
        )


def _edits_for_drift(page: IndexedPage, drift: Drift) -> list[Edit]:
    if drift.new_name is None:
        return [Edit.set_field(page, drift.field, drift.new_value)] if page.body_start else []
    key = re.compile(rf"""^["']?({re.escape(drift.field)})["']?[ \t]*:""", re.MULTILINE)
    found = key.search(page.text, 0, page.body_start or 2000)
    plain = re.fullmatch(r"\w[\w -]*", drift.new_name)
    return [Edit.replace_span(page, *found.span(1), drift.new_name)] if found and plain else []


graph = StateGraph(DraftingState, context_schema=AgentContext)
for node in (list_orphans, repair_links, check_types):
    graph.add_node(node)
add_drafting(graph, choose_target)
graph.add_edge(START, "list_orphans")
graph.add_edge("list_orphans", "repair_links")
graph.add_edge("repair_links", "check_types")
graph.add_edge("check_types", "draft")
