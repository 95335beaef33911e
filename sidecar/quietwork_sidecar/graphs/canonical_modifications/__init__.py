"""Retires duplicate and superseded pages, and points their links at the page that is kept."""

from quietwork_sidecar.graphs.canonical_modifications.retirement_graph import graph as graph
