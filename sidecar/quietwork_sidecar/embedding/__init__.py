"""Turning text into vectors. It runs as a process of its own, and loads no graph."""
