"""Process-level support: child processes, the garbage collector, and importing sqlite-utils."""
