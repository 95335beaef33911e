"""Proposes missing pages, links for unlinked mentions, and `derived_from` for repeated text."""

from quietwork_sidecar.graphs.content_proposals.proposals_graph import graph as graph
