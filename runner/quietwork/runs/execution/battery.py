"""`wait_on_battery`: delays runs while the machine is on battery."""

import logging
import sys
from collections.abc import Callable
from datetime import timedelta
from functools import partial
from pathlib import Path

from quietwork.calling.calls import run_in_thread
from quietwork.calling.waker import Waker, sleep
from quietwork.clock import Clock
from quietwork.runs import transitions
from quietwork.runs.model import Run
from quietwork.runs.storage_retry import StorageRetry
from quietwork.runs.store import RunStore

log = logging.getLogger(__name__)

ON_BATTERY = "on_battery"
POLL_SECONDS = 30.0
LINUX_SUPPLIES = Path("/sys/class/power_supply")


def machine_is_on_battery() -> bool:
    if sys.platform == "linux":  # There, psutil takes a mouse's battery for the machine's.
        return _linux_is_on_battery()
    import psutil

    battery = psutil.sensors_battery() if hasattr(psutil, "sensors_battery") else None
    return battery is not None and battery.power_plugged is False


def _linux_is_on_battery() -> bool:
    supplies = [path for path in LINUX_SUPPLIES.glob("*") if _read(path / "scope") != "Device"]
    batteries = [path for path in supplies if _read(path / "type") == "Battery"]
    chargers = [path for path in supplies if path not in batteries]
    # A battery may also discharge on mains power, down to the level that it is kept at.
    is_plugged_in = any(_read(charger / "online") not in ("", "0") for charger in chargers)
    return not is_plugged_in and any(_read(one / "status") == "Discharging" for one in batteries)


def _read(attribute: Path) -> str:
    try:
        return attribute.read_text().strip()
    except OSError:  # Each driver has only some of them.
        return ""


class BatteryMonitor:
    def __init__(
        self,
        on_battery: Callable[[], bool],
        store: RunStore,
        clock: Clock,
        retry_storage: StorageRetry,
    ) -> None:
        self._probe, self._store, self._clock, self._retry_storage = (
            on_battery,
            store,
            clock,
            retry_storage,
        )
        self._waker = Waker(clock)
        self._waiting: set[str] = set()

    @property
    def is_idle(self) -> bool:
        return self._waker.is_sleeping or bool(self._waiting)

    async def delay_for(self, run: Run, ceiling: timedelta) -> timedelta | None:
        """How much longer this run should wait for mains power, if at all."""
        left = min(run.created_at + ceiling - self._clock.now(), ceiling)
        if run.reason == "manual" or left <= timedelta() or not await self._on_battery():
            return None
        return left

    def run_changed(self, run: Run) -> None:
        if run.cause == ON_BATTERY and run.state == "queued" and run.due_at is not None:
            self._waiting.add(run.id)
            self._waker.wake()
        elif self._waiting:
            self._waiting.discard(run.id)

    async def serve(self) -> None:
        """Look at the battery only while a run is waiting for it."""
        while True:
            # The store does not announce a run whose delay has ended, so the set is emptied here.
            self._waiting.clear()
            # Runs delayed in an earlier launch are released too. They check again when they start.
            await self._retry_storage(
                lambda: self._store.transact(partial(transitions.release, cause=ON_BATTERY))
            )
            while not self._waiting:
                await self._waker.wait()
            while self._waiting and await self._on_battery():
                await sleep(self._clock, POLL_SECONDS)

    async def _on_battery(self) -> bool:
        try:
            return bool(await run_in_thread(self._probe, self._clock))
        except Exception:
            log.exception("the power source is unknown, so nothing waits for it")
            return False
