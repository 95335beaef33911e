"""Polls feeds and folders, and proposes a page for each item that was never seen before."""

from quietwork_sidecar.graphs.external_imports.import_graph import graph as graph
