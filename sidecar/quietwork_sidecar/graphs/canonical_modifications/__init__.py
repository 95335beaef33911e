"""Near-duplicates and declared `supersedes`: retire one page, and point its links at the other."""

from quietwork_sidecar.graphs.canonical_modifications.steps import graph as graph
