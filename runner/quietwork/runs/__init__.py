"""Durable runs: their model, their state transitions, their execution, and `runner.runs`."""
