"""Reaching the event loop from another thread."""

import asyncio
from collections.abc import Callable
from contextlib import suppress


def post(loop: asyncio.AbstractEventLoop, callback: Callable[..., object], *values: object) -> None:
    """A thread may outlive the loop. Then nobody is left to tell, and this does nothing."""
    with suppress(RuntimeError):
        loop.call_soon_threadsafe(callback, *values)
