"""Registering an app with the system's own scheduler, so that it works while it is closed."""
