"""The built-in graphs: a package for each category, and the code that they share.

Each checkpoint stores a graph's whole state, so state holds cursors and counts, never pages.
Checkpoints also store the names of node functions and of state keys, so those must not change.
"""
