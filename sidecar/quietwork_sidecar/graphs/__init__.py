"""One graph for each category. State holds cursors and counts, never pages."""
