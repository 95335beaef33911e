"""A folder for each category, and what they share. State holds cursors and counts, never pages."""
