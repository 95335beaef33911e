"""Executing runs: claiming them, calling their task functions, and storing how they end."""
