"""Natural language: writing systems, word lists, sentences, names in prose, and shingles."""
