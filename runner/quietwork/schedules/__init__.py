"""Schedules: their model and storage, the calculation of slots, and `runner.schedules`."""
