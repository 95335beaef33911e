"""The length of the fault tests. `make chaos` sets the fraction of their full length to run."""

import os

SHARE = float(os.environ.get("QUIETWORK_CHAOS", 0))


def scaled(short, full):
    """Return `full` under `make chaos`, and `short` under `make test`."""
    return full if SHARE else short


def repeats(short, full):
    """Like `scaled`, but `make chaos SHARE=0.1` reduces `full` to a tenth."""
    return max(short, round(full * SHARE))
