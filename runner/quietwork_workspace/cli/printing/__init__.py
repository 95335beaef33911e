"""Formats the output of the notes commands for a terminal."""
