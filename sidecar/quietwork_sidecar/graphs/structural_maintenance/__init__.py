"""Broken links and their repairs, orphans, files with problems, and type drift."""

from quietwork_sidecar.graphs.structural_maintenance.steps import graph as graph
