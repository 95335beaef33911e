"""Calling the host's functions, on the loop or in a thread, and watching over them."""
