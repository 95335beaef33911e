"""The extension points of a runner."""

import asyncio
from collections.abc import Callable, Collection, Iterable
from contextlib import suppress
from datetime import datetime, timedelta
from functools import partial
from typing import Any, NoReturn

from quietwork.cadences import Cadence
from quietwork.calling.calls import run_in_thread, waiting_for_runner
from quietwork.engine import lifecycle
from quietwork.engine.idle import wait_until_idle
from quietwork.errors import NotRunning
from quietwork.events.channel import DebouncedChannel
from quietwork.events.consumer import EventTask
from quietwork.events.supervisor import flush
from quietwork.extension.attempt import ExternalAttempt
from quietwork.health import TaskStats
from quietwork.runner import TaskRunner
from quietwork.runs import transitions
from quietwork.runs.execution.hooks import Hook
from quietwork.runs.model import INCOMPATIBLE, STATES, NewRun, Run, new_id
from quietwork.runs.replay.messages import EndAttempt
from quietwork.schedules.model import Schedule
from quietwork.stores.base import Worker
from quietwork.why import waits_for


class Extension:
    """It keeps no state, so any number may be made for one runner."""

    def __init__(self, runner: TaskRunner) -> None:
        self.runner, self._parts = runner, runner._parts
        self.clock = self._parts.clock
        self.monitor = self._parts.monitor
        """For adding warnings to the runner's health."""
        self.has_shared_store = self._parts.shared

    # The runner as a whole.

    @property
    def is_paused(self) -> bool:
        return self._parts.paused

    @property
    def is_on_request_only(self) -> bool:
        return not self._parts.scheduler.firing

    def only_on_request(self) -> None:
        """Fire no schedule, and start only runs that are submitted or requested from now on."""
        self._parts.scheduler.firing = False
        self._parts.executor.only = set()

    async def set_background(self, on_handover: Callable[[], object]) -> None:
        """Make it a background launch, as `run_until_idle` does, whether or not it is open.

        `on_handover` is called when the app wants the store, and must close the runner. A process
        that has not done so after 4 s is killed.
        """
        self._parts.set_background(True)
        self.runner._ipc_server.on_handover = on_handover
        if lock := self._parts.store.owner_lock:
            await run_in_thread(lock.update_owner_file)

    async def wait_until_idle(self, unless: asyncio.Event) -> None:
        await wait_until_idle(self._parts, unless)

    def serve_metrics(self, address: int | str | None) -> None:
        """As `metrics=`, for a runner that somebody else has created and not yet started."""
        self.runner._set_metrics_address(address)

    async def workers(self) -> list[Worker]:
        return await self._parts.queue.store.workers()

    async def verify_store(self) -> list[str]:
        """A sentence for each problem with the stored data."""
        return await self._parts.queue.store.verify()

    async def trusted_now(self) -> datetime:
        """The time to delete old records by. It ignores a recent jump of the clock."""
        return await self._parts.trusted_time.now(self._parts.queue.store)

    # Tasks and schedules.

    def has_task(self, name: str) -> bool:
        return name in self._parts.registry.tasks

    def stats(self, task: str) -> TaskStats:
        """For reporting a task's progress and outcome in health."""
        return self._parts.registry.get(task).stats

    def check_arguments(self, task: str, arguments: Any) -> None:
        self._parts.registry.dump(task, arguments)

    def exempt_from_concurrency(self, task: str) -> None:
        """For a task that only waits for another process. Its own limit still holds."""
        self._parts.registry.definition(task).counts_toward_concurrency = False

    def expect_unregistered(self, tasks: Iterable[str]) -> None:
        """Health does not warn of these tasks' runs and schedules while they are not registered."""
        self._parts.registry.removed.update(tasks)

    def set_schedule(self, task: str, cadence: Cadence) -> None:
        """Change the `schedule=` that the task was registered with."""
        self._parts.scheduler.declare(self._parts.registry.definition(task), cadence)

    def all_schedules(self) -> list[Schedule]:
        return list(self._parts.scheduler.schedules.values())

    # Event tasks.

    def event_task(self, name: str) -> EventTask[Any]:
        return EventTask(name, self._parts.registry.consumer(name).channel)

    def treat_events_as_hints(self, task: str) -> None:
        """The function makes up for a failed batch itself, so none is retried or counted lost."""
        self._parts.registry.consumer(task).events_are_hints = True

    def set_debounce(self, task: str, debounce: timedelta) -> None:
        if isinstance(channel := self._parts.registry.consumer(task).channel, DebouncedChannel):
            channel.debounce = debounce.total_seconds()
            channel.max_wait = 5 * channel.debounce

    async def flush_events(self, tasks: Collection[str]) -> None:
        """Deliver what these tasks have queued, as a shutdown would, and stop them."""
        with suppress(TimeoutError):
            async with asyncio.timeout(lifecycle.FUNCTIONS_DEADLINE):
                await flush([it for it in self._parts.registry.consumers() if it.name in tasks])

    def drop_events(self, tasks: Collection[str]) -> None:
        """Stop these tasks at once. What they have queued counts as lost."""
        for consumer in self._parts.registry.consumers():
            if consumer.name in tasks:
                consumer.close()

    # Runs.

    def attempt_of(self, run_id: str) -> ExternalAttempt | None:
        """None unless this runner is executing the run."""
        return self._parts.executor.attempt_of(run_id)

    def waits_for(self, run: Run) -> str:
        return waits_for(run, self._parts)

    def request(self, run_id: str) -> None:
        """After `only_on_request`, let this stored run start too."""
        self._parts.queue.request_start(run_id)

    async def trigger(self, task: str) -> Run:
        """Submit a `manual` run with no arguments, as a run of the task's own schedule if any."""
        parts, definition = self._parts, self._parts.registry.definition(task)
        await parts.scheduler.store_declarations()
        if (own := parts.scheduler.schedules.get(task)) and own.declared:
            return await self.runner.schedules.run_now(task)
        run_id, arguments = new_id(self.clock.now()), definition.signature.dump({})
        new = NewRun(id=run_id, task=task, title=task, arguments=arguments, reason="manual")
        new.version = definition.options.version
        return await parts.queue.add(new)

    async def cancel_runs_of(self, task: str) -> None:
        await self._parts.queue.store.cancel(task=task)

    def suspend(self, cause: str) -> NoReturn:
        """Called by a task function: end the attempt, and leave the run `waiting` until `wake`."""
        raise EndAttempt(cause, waits=True)

    async def suspended_runs(self, cause: str) -> set[str]:
        """The ids of the runs that `suspend` has left `waiting` with this cause."""
        found, before = set[str](), None
        while page := await self.runner.runs.list(state="waiting", before=before, limit=1000):
            found.update(run.id for run in page if run.cause == cause)
            before = page[-1].number
        return found

    async def wake(self, run_id: str) -> None:
        await self._parts.queue.store.transact(partial(transitions.wake, run_id=run_id))

    def on_finished_or_waiting(self, hook: Callable[[Run], object]) -> None:
        states = [state for state in STATES if state not in ("queued", "running")]
        self._parts.extension_hooks.append(Hook(hook, states, self._parts.calls))

    async def wait_until_blocked(self, run_id: str, max_delay: timedelta = timedelta.max) -> Run:
        """Wait until the run has finished, cannot go on alone, or is delayed past `max_delay`."""
        with waiting_for_runner():
            async for run in self.runner.runs.watch(run_id):
                is_delayed = run.due_at and run.due_at - self.clock.now() > max_delay
                is_held = run.state == "queued" and (run.paused or run.cause == INCOMPATIBLE)
                if run.finished or run.state == "waiting" or is_held or is_delayed:
                    return run
        raise NotRunning(f'the runner shut down before the run "{run_id}" finished')
