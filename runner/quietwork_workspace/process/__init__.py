"""Process-level support: child processes and control of the garbage collector."""
