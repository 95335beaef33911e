"""Durable runs: what one is, the rules of its life, and `runner.runs`."""
