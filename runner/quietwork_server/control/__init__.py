"""The Control service's handlers for any runner. They translate messages, and decide nothing."""
