"""What one traversal has read of the whole workspace, kept for the categories that follow it."""

from collections.abc import Awaitable, Callable
from typing import TypeVar

from quietwork_sidecar.line import Line

T = TypeVar("T")


def while_unchanged(build: Callable[[Line], Awaitable[T]]) -> Callable[[Line], Awaitable[T]]:
    """The value lasts until the index changes or the sidecar goes. Nothing may alter it."""
    latest: dict[int, T] = {}

    async def read(line: Line) -> T:
        if (revision := line.request.revision) not in latest:
            latest.clear()
            latest[revision] = await build(line)
        return latest[revision]

    return read
