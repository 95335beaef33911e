"""Where runs and schedules are kept, behind the `Store` protocol."""

import os
import re
from pathlib import Path

from quietwork.core.clock import Clock
from quietwork.core.errors import InvalidInput
from quietwork.core.retention import Retention
from quietwork.core.store import Store
from quietwork.stores.sqlite.store import SqliteStore


def store_at(location: str | os.PathLike[str] | None, clock: Clock, retention: Retention) -> Store:
    if location is None or location == ":memory:":
        return SqliteStore(None, clock, retention)
    if not isinstance(location, str | os.PathLike) or location == "":
        raise InvalidInput(f"store: expected a path or None, got {location!r}")
    if isinstance(location, str) and (scheme := re.match(r"(\w\w+)://", location)):
        raise InvalidInput(f'store: expected a path or None, got a "{scheme[1]}" URL')
    return SqliteStore(Path(location).expanduser().resolve(), clock, retention)
