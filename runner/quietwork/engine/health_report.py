"""Builds the `Health` snapshot from what the components hold in memory."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from datetime import datetime

from quietwork.engine import health_warnings
from quietwork.engine.components import Components
from quietwork.errors import pluralize
from quietwork.events.consumer import Consumer
from quietwork.health import Health, HealthWarning, TaskHealth
from quietwork.runs.execution.conditions import all_conditions
from quietwork.runs.registry import TaskDefinition


def report_health(parts: Components) -> Health:
    next_runs = {} if parts.paused else parts.scheduler.next_runs()
    depths = parts.store.queue_depths()
    blocked = parts.store.blocked_counts()
    tasks = tuple(
        task.health()
        if isinstance(task, Consumer)
        else _task_health(parts, task, depths.get(task.name, 0), next_runs.get(task.name), blocked)
        for task in list(parts.registry.tasks.values())
    )
    if paused := parts.registry.paused:
        tasks = tuple(replace(task, paused=task.name in paused) for task in tasks)
    needed = {name: False for task in parts.registry.definitions() for name in task.options.needs}
    return Health(
        tasks=tasks,
        warnings=tuple(_warnings(parts, depths, next_runs)),
        paused=parts.paused,
        conditions=needed | all_conditions(parts.executor.conditions),
    )


def _task_health(
    parts: Components,
    task: TaskDefinition,
    depth: int,
    next_run: datetime | None,
    blocked: Mapping[tuple[str, str], int],
) -> TaskHealth:
    health = task.stats.read(depth=depth, next_run=next_run)
    reason = depth and health_warnings.blocking_reason(task, parts.executor, parts.clock.now())
    waiting, paused = (blocked.get((kind, task.name), 0) for kind in ("waiting", "paused"))
    if not (reason or waiting or paused):
        return health
    reasons = [
        reason or "",
        f"a message or an answer ({pluralize(waiting, 'run')})" * bool(waiting),
        f"`runs.resume` ({pluralize(paused, 'run')})" * bool(paused),
    ]
    waits_for = ", and for ".join(filter(None, reasons))
    return replace(health, waits_for=waits_for, waiting_runs=waiting, paused_runs=paused)


def _warnings(
    parts: Components, depths: Mapping[str, int], next_runs: Mapping[str, datetime]
) -> Iterator[HealthWarning]:
    yield from list(parts.monitor.warnings.values())
    if parts.phase == "interrupted":
        next_step = "Restart the app. Something has ended or cancelled the runner's loop."
        yield HealthWarning("runner_stopped", "No task runs any more.", next_step)
    if parts.phase != "running":
        return
    registry, executor = parts.registry, parts.executor
    yield from health_warnings.loop_warnings(parts.calls.watchdog)
    yield from health_warnings.task_warnings(registry, executor.limiter, depths)
    yield from health_warnings.condition_warnings(registry, executor, depths, parts.clock.now())
    yield from health_warnings.clock_warnings(parts.scheduler.tasks_delayed_by_clock_setback())
    yield from health_warnings.incompatible_run_warnings(parts.store.blocked_counts())
    # Another worker may have the task, and a CLI command does not load the app's tasks.
    if parts.scheduler.firing and not parts.shared:
        wanted = {*next_runs, *(task for task, depth in depths.items() if depth)}
        yield from health_warnings.unregistered_task_warnings(registry, wanted)
