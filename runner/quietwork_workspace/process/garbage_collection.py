"""Keeping Python's collector from stalling the loop."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager

_DEFAULT_THRESHOLD = gc.get_threshold()[2]
_NEVER = 2**31 - 1


@contextmanager
def no_full_collection() -> Iterator[None]:
    """For work that holds many objects and then drops them.

    A full collection goes over them all, with the GIL held. Young cycles are still collected.
    """
    gc.set_threshold(*gc.get_threshold()[:2], _NEVER)
    try:
        yield
    finally:
        gc.set_threshold(*gc.get_threshold()[:2], _DEFAULT_THRESHOLD)
