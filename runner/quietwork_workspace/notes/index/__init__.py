"""What is on disk, kept in step: scanning, watching, resolving links, and the event log."""
