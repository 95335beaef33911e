"""Proposes updates to the pages that repeat a fact which has changed in another page."""

from quietwork_sidecar.graphs.revalidation_processing.revalidation_graph import graph as graph
