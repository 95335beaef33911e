"""The Control service's handlers for any runner. They only translate messages into calls."""
