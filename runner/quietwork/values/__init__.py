"""Python values as JSON that reads back equal, as digests, and exceptions as data."""
