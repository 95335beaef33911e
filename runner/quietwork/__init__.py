"""Supervised background work for desktop apps.

The names in `__all__` are public, as is `quietwork.testing`. `quietwork.extension` is for
Quietwork's own server and notes runtime. Every other module is internal.
"""

import logging
from typing import TYPE_CHECKING

from quietwork.lazy_exports import lazy_exports

if TYPE_CHECKING:
    from quietwork.background.api import Background, BackgroundStatus
    from quietwork.cadences import Cadence, Cron, Every, Once, jitter_offset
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
    from quietwork.health import Health, Progress, TaskHealth
    from quietwork.retry import Retry
    from quietwork.runner import TaskRunner
    from quietwork.runs.execution.context import RunContext
    from quietwork.runs.handles import Handle
    from quietwork.runs.model import Run, Step
    from quietwork.runs.retention import Retention
    from quietwork.schedules.model import Schedule
    from quietwork.stores.database.repair import Repair
    from quietwork.transient_errors import RetryAfter
    from quietwork.why import Explanation

__all__ = [
    "AlreadyOpen",
    "Background",
    "BackgroundStatus",
    "Cadence",
    "ChannelClosed",
    "ChannelFull",
    "Cron",
    "Every",
    "ExecutionFailed",
    "Explanation",
    "Handle",
    "Health",
    "InvalidInput",
    "LimitReached",
    "NotFound",
    "NotRunning",
    "Once",
    "Progress",
    "QuietworkError",
    "Repair",
    "Retention",
    "Retry",
    "RetryAfter",
    "Run",
    "RunContext",
    "RunFailed",
    "Schedule",
    "Step",
    "StorageError",
    "TaskHealth",
    "TaskRunner",
    "TaskTimeout",
    "TransientError",
    "connect",
    "jitter_offset",
]

if not TYPE_CHECKING:  # A type checker must reject the names that are not exported.
    __getattr__ = lazy_exports(
        globals(),
        *("errors", "cadences", "transient_errors", "retry", "health", "runs.model"),
        *("schedules.model", "runs.execution.context", "runs.retention", "why", "runner"),
        *("background.api", "connecting.client"),
    )

logging.getLogger(__name__).addHandler(logging.NullHandler())


def __dir__() -> list[str]:
    return __all__
