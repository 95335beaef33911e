"""Calling chat models: providers, budgets, failures and conversations."""
