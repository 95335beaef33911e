"""From what the agent proposes to what the author accepts: the only way that a note changes."""
