import os


def scaled(short, full):
    """`make chaos` takes the second, and `make test` the first."""
    return full if os.environ.get("QUIETWORK_CHAOS") == "full" else short
