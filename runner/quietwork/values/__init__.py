"""Serializing Python values: JSON that reads back equal, digests of calls, and exceptions."""
