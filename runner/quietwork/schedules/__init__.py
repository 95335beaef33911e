"""Schedules: their cadences, the arithmetic of slots, and `runner.schedules`."""
