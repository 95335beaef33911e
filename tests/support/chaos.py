"""How long the fault tests are. `make chaos` sets the share of their full length."""

import os

SHARE = float(os.environ.get("QUIETWORK_CHAOS", 0))


def scaled(short, full):
    """`make chaos` takes the second, and `make test` the first."""
    return full if SHARE else short


def repeats(short, full):
    """As `scaled`, for a count that `make chaos SHARE=0.1` cuts to a tenth."""
    return max(short, round(full * SHARE))
