"""Caching what a traversal reads of the whole workspace, for reuse by the next category."""

from collections.abc import Awaitable, Callable
from typing import TypeVar

from quietwork_sidecar.runtime_client import RuntimeClient

T = TypeVar("T")


def cached_until_index_changes(
    build: Callable[[RuntimeClient], Awaitable[T]],
) -> Callable[[RuntimeClient], Awaitable[T]]:
    """Keep the result until the index changes or the sidecar exits. Callers must not modify it."""
    latest: dict[int, T] = {}

    async def read(client: RuntimeClient) -> T:
        if (revision := client.request.revision) not in latest:
            latest.clear()
            latest[revision] = await build(client)
        return latest[revision]

    return read
