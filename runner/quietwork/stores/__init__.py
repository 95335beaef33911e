"""The stores that keep runs and schedules, and choosing one from a location."""

import os
import re
from importlib.util import find_spec
from pathlib import Path

from quietwork.clock import Clock
from quietwork.errors import InvalidInput
from quietwork.runs.retention import Retention
from quietwork.stores.base import Store
from quietwork.stores.sqlite.store import SqliteStore


def is_shared(location: object) -> bool:
    """Whether the location is a store that several runners can use at once."""
    return isinstance(location, str) and location.startswith(("redis://", "rediss://"))


def store_at(
    location: str | os.PathLike[str] | None,
    clock: Clock,
    retention: Retention,
    *,
    client_only: bool = False,
) -> Store:
    """Create the store for a path, a Redis URL or None (in memory). It is not opened yet."""
    if location is None or location == ":memory:":
        return SqliteStore(None, clock, retention)
    if is_shared(location):
        if find_spec("bullmq") is None:
            name = "quietwork" if find_spec("quietwork_workspace") else "quietwork-runner"
            raise InvalidInput(f"store: Redis needs the `redis` extra: install {name}[redis]")
        from quietwork.stores.redis.store import RedisStore

        return RedisStore(str(location), clock, retention)
    expected = "store: expected a path, a redis:// address or None"
    if not isinstance(location, str | os.PathLike) or location == "":
        raise InvalidInput(f"{expected}, got {location!r}")
    if isinstance(location, str) and (scheme := re.match(r"(\w[\w+]+)://", location)):
        raise InvalidInput(f'{expected}, got a "{scheme[1]}" URL')
    return SqliteStore(
        Path(location).expanduser().resolve(), clock, retention, client_only=client_only
    )
