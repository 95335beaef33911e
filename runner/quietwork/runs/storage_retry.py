"""Retries the runner's own writes while the store is failing, as on a full disk."""

import logging
from collections.abc import Awaitable, Callable
from typing import TypeVar

from quietwork.calling.waker import sleep
from quietwork.clock import Clock
from quietwork.errors import StorageError
from quietwork.health import HealthMonitor

T = TypeVar("T")
log = logging.getLogger(__name__)

MAX_DELAY = 30.0


class StorageRetry:
    def __init__(self, clock: Clock, monitor: HealthMonitor) -> None:
        self._clock, self._monitor = clock, monitor
        self._failing = 0

    async def __call__(self, operation: Callable[[], Awaitable[T]]) -> T:
        """Repeat the operation until the store takes it. Health says why it is waiting."""
        pause, is_counted = 1.0, False
        try:
            while True:
                try:
                    return await operation()
                except StorageError as error:
                    if not is_counted:
                        log.error("%s", error)
                        self._failing, is_counted = self._failing + 1, True
                    self._monitor.warn(
                        "storage",
                        f"Runs and schedules are on hold: {error}",
                        "Unless it is damaged, work goes on by itself once it can be written.",
                    )
                await sleep(self._clock, pause)
                pause = min(pause * 2, MAX_DELAY)
        finally:
            if is_counted:
                self._failing -= 1
                if not self._failing:
                    self._monitor.clear("storage")
