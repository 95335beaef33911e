"""Putting runs off while the machine is on battery."""

import logging
from collections.abc import Callable
from datetime import timedelta
from functools import partial

from quietwork.bodies.alarm import Alarm, sleep
from quietwork.bodies.calls import off_loop
from quietwork.clock import Clock
from quietwork.runs import rules
from quietwork.runs.model import Run
from quietwork.runs.persistence import Persistence
from quietwork.runs.store import RunStore

log = logging.getLogger(__name__)

ON_BATTERY = "on_battery"
LOOK_EVERY = 30.0


def machine_is_on_battery() -> bool:
    import psutil

    battery = psutil.sensors_battery() if hasattr(psutil, "sensors_battery") else None
    return battery is not None and battery.power_plugged is False


class Power:
    def __init__(
        self, on_battery: Callable[[], bool], store: RunStore, clock: Clock, persist: Persistence
    ) -> None:
        self._probe, self._store, self._clock, self._persist = on_battery, store, clock, persist
        self._alarm = Alarm(clock)
        self._held: set[str] = set()

    async def delay_for(self, run: Run, ceiling: timedelta) -> timedelta | None:
        """How much longer this run should wait for mains power, if at all."""
        left = min(run.created_at + ceiling - self._clock.now(), ceiling)
        if run.reason == "manual" or left <= timedelta() or not await self._on_battery():
            return None
        return left

    def run_changed(self, run: Run) -> None:
        if run.cause == ON_BATTERY and run.state == "queued" and run.due_at is not None:
            self._held.add(run.id)
            self._alarm.ring()
        elif self._held:
            self._held.discard(run.id)

    async def serve(self) -> None:
        """Look at the battery only while a run is waiting for it."""
        while True:
            # The store does not announce a run that reaches its ceiling, so forget them all here.
            self._held.clear()
            # Runs held in an earlier launch are let go too: they ask again when they start.
            await self._persist(
                lambda: self._store.transact(partial(rules.release, cause=ON_BATTERY))
            )
            while not self._held:
                await self._alarm.wait()
            while self._held and await self._on_battery():
                await sleep(self._clock, LOOK_EVERY)

    async def _on_battery(self) -> bool:
        try:
            return bool(await off_loop(self._probe, self._clock))
        except Exception:
            log.exception("the power source is unknown, so nothing waits for it")
            return False
