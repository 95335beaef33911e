"""Search by words and by meaning, and the task that embeds pages."""
