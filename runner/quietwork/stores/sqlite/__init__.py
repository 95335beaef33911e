"""The default store: one SQLite file, owned by one runner."""
