"""Supervised background work for desktop apps.

The names in `__all__` are public. Every module but `quietwork.testing` is internal.
"""

import logging
from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from quietwork.connecting.client import connect
    from quietwork.errors import (
        AlreadyOpen,
        ChannelClosed,
        ChannelFull,
        ExecutionFailed,
        InvalidInput,
        LimitReached,
        NotFound,
        NotRunning,
        QuietworkError,
        RunFailed,
        StorageError,
        TaskTimeout,
        TransientError,
    )
    from quietwork.health import Health, TaskHealth
    from quietwork.retry import Retry
    from quietwork.runner import TaskRunner
    from quietwork.runs.execution.context import RunContext
    from quietwork.runs.handles import Handle
    from quietwork.runs.model import Run
    from quietwork.runs.retention import Retention
    from quietwork.schedules.cadences import Cron, Every, Once, jitter_offset
    from quietwork.schedules.model import Schedule
    from quietwork.transience import RetryAfter

__all__ = [
    "AlreadyOpen",
    "ChannelClosed",
    "ChannelFull",
    "Cron",
    "Every",
    "ExecutionFailed",
    "Handle",
    "Health",
    "InvalidInput",
    "LimitReached",
    "NotFound",
    "NotRunning",
    "Once",
    "QuietworkError",
    "Retention",
    "Retry",
    "RetryAfter",
    "Run",
    "RunContext",
    "RunFailed",
    "Schedule",
    "StorageError",
    "TaskHealth",
    "TaskRunner",
    "TaskTimeout",
    "TransientError",
    "connect",
    "jitter_offset",
]

# Lightest first. They load on first use, so that `quietwork --help` waits for none of them.
_HOMES = (
    "errors",
    "schedules.cadences",
    "transience",
    "retry",
    "health",
    "runs.model",
    "schedules.model",
    "runs.execution.context",
    "runs.retention",
    "runner",
    "connecting.client",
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
