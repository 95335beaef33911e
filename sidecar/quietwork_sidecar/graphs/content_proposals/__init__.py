"""Pages that several others want, links for unlinked mentions, and `derived_from` for repeats."""

from quietwork_sidecar.graphs.content_proposals.steps import graph as graph
