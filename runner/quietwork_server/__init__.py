"""Serves a `TaskRunner` over the Control service. It knows nothing of notes."""
