"""One module for each entry of the sidebar."""
