"""The tools that agents use, and the agent of a prompt task."""
