"""The names, numbers and dates that a text states: finding, comparing and matching them."""
