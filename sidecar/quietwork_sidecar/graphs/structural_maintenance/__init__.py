"""Reports broken links, orphans, unreadable files and inconsistent fields, and proposes repairs."""

from quietwork_sidecar.graphs.structural_maintenance.maintenance_graph import graph as graph
