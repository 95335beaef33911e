"""The runtime process's own upkeep: its state folder, log, children and background services."""
