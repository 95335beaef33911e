"""Supervised background work for desktop apps.

The names in `__all__` are public. Every module but `quietwork.testing` is internal.
"""

import logging
from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from quietwork.core.cadences import Cron, Every, Once, jitter_offset
    from quietwork.core.context import RunContext
    from quietwork.core.errors import (
        AlreadyOpen,
        ChannelClosed,
        ChannelFull,
        ExecutionFailed,
        InvalidInput,
        LimitReached,
        NotFound,
        NotRunning,
        QuietworkError,
        StorageError,
        TaskTimeout,
        TransientError,
    )
    from quietwork.core.health import Health, TaskHealth
    from quietwork.core.model import Run, Schedule
    from quietwork.core.retention import Retention
    from quietwork.core.retry import Retry
    from quietwork.runner import TaskRunner

__all__ = [
    "AlreadyOpen",
    "ChannelClosed",
    "ChannelFull",
    "Cron",
    "Every",
    "ExecutionFailed",
    "Health",
    "InvalidInput",
    "LimitReached",
    "NotFound",
    "NotRunning",
    "Once",
    "QuietworkError",
    "Retention",
    "Retry",
    "Run",
    "RunContext",
    "Schedule",
    "StorageError",
    "TaskHealth",
    "TaskRunner",
    "TaskTimeout",
    "TransientError",
    "jitter_offset",
]

# Lightest first. They load on first use, so that `quietwork --help` waits for none of them.
_HOMES = (
    "core.errors",
    "core.cadences",
    "core.retry",
    "core.health",
    "core.model",
    "core.context",
    "core.retention",
    "runner",
)

logging.getLogger(__name__).addHandler(logging.NullHandler())


def __getattr__(name: str) -> Any:
    if name in __all__:
        for home in _HOMES:
            if value := getattr(import_module(f"{__name__}.{home}"), name, None):
                globals()[name] = value
                return value
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
