"""Walks the re-validation queue, and brings each derived page in step with its source."""

from quietwork_sidecar.graphs.revalidation_processing.steps import graph as graph
