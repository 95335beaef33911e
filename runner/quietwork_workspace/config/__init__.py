"""The two config files, as pydantic models."""
