"""The tools that agents can call, and the graph that runs a prompt task."""
