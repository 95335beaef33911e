"""The views that the sidebar lists, and the tables, forms and panes that they are made of."""
