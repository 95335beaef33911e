"""The commands that work on any runner. Each imports what it needs only when it runs."""
