"""Keeps an index of the files on disk: scanning, watching, parsing and resolving links."""
