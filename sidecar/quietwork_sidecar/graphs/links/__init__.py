"""Working out where a broken link should point, and editing links to point elsewhere."""
