"""The runtime's side of the agent: what runs, when, and with which permissions.

The graphs themselves run in the sidecar process. A traversal is one pass of a graph, and a thread
is the LangGraph thread that holds its checkpoints.
"""
