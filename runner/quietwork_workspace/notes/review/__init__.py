"""Takes a change from the agent's proposal to the user's decision. Nothing else changes a note."""
