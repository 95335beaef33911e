"""Turning text into vectors, in a separate process that does not import LangGraph."""
