"""Calling the app's functions, on the event loop or on a thread, and supervising them."""
