"""The graph that runs each kind of content proposal in turn."""

from langgraph.graph import START, StateGraph
from langgraph.runtime import Runtime

from quietwork_sidecar.context import AgentContext, client_of
from quietwork_sidecar.graphs.content_proposals.derived_pages import declare_sources
from quietwork_sidecar.graphs.content_proposals.missing_pages import draft_page, propose_pages
from quietwork_sidecar.graphs.content_proposals.unlinked_mentions import propose_links
from quietwork_sidecar.graphs.drafting import DraftingState, add_drafting


async def link_mentions(state: DraftingState, runtime: Runtime[AgentContext]) -> DraftingState:
    await propose_links(client_of(runtime))
    return DraftingState()


graph = StateGraph(DraftingState, context_schema=AgentContext)
for node in (propose_pages, link_mentions, declare_sources):
    graph.add_node(node)
add_drafting(graph, draft_page)
graph.add_edge(START, "propose_pages")
graph.add_edge("propose_pages", "link_mentions")
graph.add_edge("link_mentions", "declare_sources")
graph.add_edge("declare_sources", "draft")
