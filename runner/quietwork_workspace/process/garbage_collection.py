"""Keeps Python's garbage collector from stalling the event loop."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager

_DEFAULT_THRESHOLD = gc.get_threshold()[2]
_NEVER = 2**31 - 1


@contextmanager
def no_full_collection() -> Iterator[None]:
    """Suspend full collections during work that creates many objects and then drops them.

    A full collection visits every object while holding the GIL. Young cycles are still collected.
    """
    gc.set_threshold(*gc.get_threshold()[:2], _NEVER)
    try:
        yield
    finally:
        gc.set_threshold(*gc.get_threshold()[:2], _DEFAULT_THRESHOLD)
