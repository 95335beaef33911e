"""Passes each change that the store has committed on to the components that depend on it."""

from collections.abc import Mapping

from quietwork.engine.components import Components
from quietwork.runs.model import Run
from quietwork.runs.pausing import PAUSE_SWITCH
from quietwork.runs.versions import VERSION_SWITCH
from quietwork.schedules.model import Schedule


class StoreListener:
    """Implements `stores.base.Listener`, which describes each method."""

    def __init__(self, parts: Components) -> None:
        self._parts, self.monitor, self.client_only = parts, parts.monitor, parts.client_only

    def run_committed(self, run: Run) -> None:
        parts = self._parts
        parts.executor.run_changed(run)
        parts.battery.run_changed(run)
        parts.probes.run_changed(run)

    def run_changed(self, run: Run, *, new: bool = False) -> None:
        parts = self._parts
        self._tell_waiters(run)
        if parts.observer is not None:
            parts.observer(run, new)
        for hook in parts.extension_hooks:
            hook.offer(run)
        parts.app_hooks.offer(run)
        if run.cause == "crashed" and run.finished and (task := parts.registry.tasks.get(run.task)):
            task.stats.failed(run.error or "")

    def run_changed_elsewhere(self, run: Run) -> None:
        self.run_committed(run)
        self._tell_waiters(run)

    def _tell_waiters(self, run: Run) -> None:
        parts = self._parts
        if run.id in parts.executor.limiter.awaited:
            parts.executor.limiter.run_changed(run)
        parts.queue.run_changed(run)
        self.monitor.changed()

    def run_corrected(self, run_id: str, text: str) -> None:
        self._parts.executor.run_corrected(run_id, text)

    def schedule_changed(self, schedule_id: str, schedule: Schedule | None) -> None:
        self._parts.scheduler.schedule_changed(schedule_id, schedule)
        self.monitor.changed()

    def pause_changed(self, paused: bool) -> None:
        self._parts.paused = paused
        self._pauses_changed()

    def switches_changed(self, switches: Mapping[str, int]) -> None:
        def named(prefix: str) -> dict[str, int]:
            return {n.removeprefix(prefix): v for n, v in switches.items() if n.startswith(prefix)}

        registry = self._parts.registry
        registry.paused = frozenset(named(PAUSE_SWITCH))
        registry.stored_versions = named(VERSION_SWITCH)
        self._pauses_changed()

    def _pauses_changed(self) -> None:
        parts = self._parts
        parts.executor.pauses_changed()
        parts.scheduler.waker.wake()
        parts.probes.waker.wake()
        self.monitor.changed()
        for consumer in parts.registry.consumers():
            consumer.wake()

    def claim_lost(self, run_id: str) -> None:
        if attempt := self._parts.executor.attempt_of(run_id):
            attempt.stop("lost")

    def check_queue(self) -> None:
        self._parts.executor.waker.wake()
        self.monitor.changed()

    def watched_run_ids(self) -> set[str]:
        return set(self._parts.queue.followers)

    def watches_all_runs(self) -> bool:
        return bool(self._parts.queue.feed.subscriptions)

    def hooked_states(self) -> frozenset[str]:
        return self._parts.app_hooks.states

    def task_names(self) -> list[str]:
        return [task.name for task in self._parts.registry.definitions()]
