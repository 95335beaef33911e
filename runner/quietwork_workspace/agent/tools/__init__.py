"""Implements the tools that agents call. The sidecar's package describes them to a model."""
