"""Health's warnings about work that is due and is not happening: the cause, and what to do."""

from collections.abc import Collection, Iterator, Mapping
from datetime import datetime

from quietwork.calling.loop_watchdog import LoopWatchdog
from quietwork.errors import pluralize
from quietwork.events.consumer import Consumer
from quietwork.health import HealthWarning
from quietwork.runs import transitions
from quietwork.runs.admission import must_run_alone
from quietwork.runs.execution.concurrency import ConcurrencyLimiter
from quietwork.runs.execution.conditions import unmet
from quietwork.runs.execution.executor import Executor
from quietwork.runs.model import INCOMPATIBLE
from quietwork.runs.registry import Registry, TaskDefinition

_STILL_RUNNING = "a function that was told to stop is still running"
_STUCK_ADVICE = (
    "Have its function check at `run.cancelled`, or give what it calls a timeout."
    " A restart ends it."
)


def loop_warnings(watchdog: LoopWatchdog) -> Iterator[HealthWarning]:
    if problem := watchdog.problem():
        next_step = (
            "Keep its loop running, or use `in_thread()`."
            " Work that blocks belongs in a plain `def` function."
        )
        yield HealthWarning("loop", f"No task runs: the runner's event loop {problem}.", next_step)


def task_warnings(
    registry: Registry, limiter: ConcurrencyLimiter, depths: Mapping[str, int]
) -> Iterator[HealthWarning]:
    stuck = [task.name for task in registry.consumers() if task.is_stuck]
    for task in registry.definitions() if limiter.abandoned else ():
        is_full = limiter.abandoned[task.options.lane] and (limiter.free_for(task) or 0) <= 0
        if is_full and (task.stats.error or depths.get(task.name)):
            stuck.append(task.name)
    yield from filter(None, (task.losses.warning() for task in registry.consumers()))
    if stuck:
        message = f"Nothing more starts of {_some(stuck)}: {_STILL_RUNNING}."
        yield HealthWarning("stuck", message, _STUCK_ADVICE)
    if deadlocked := [f"{run.title} ({run.id})" for run in limiter.deadlocked_runs()]:
        message = f"Runs wait for each other, or for themselves: {_some(deadlocked)}."
        yield HealthWarning("deadlock", message, "Cancel one of them.")
    if full := [name for name, depth in depths.items() if depth >= transitions.MAX_QUEUED]:
        yield HealthWarning(
            "queue_full",
            f"The limit of {transitions.MAX_QUEUED:,} queued runs is reached for {_some(full)},"
            " so its submits are refused and its slots skipped.",
            "Cancel some, or raise `concurrency`.",
        )


def unregistered_task_warnings(
    registry: Registry, wanted: Collection[str]
) -> Iterator[HealthWarning]:
    """`wanted` are the tasks that have queued runs, or slots to come."""
    if missing_tasks := [n for n in wanted if not (registry.runnable(n) or n in registry.removed)]:
        yield HealthWarning(
            "unregistered",
            f"Runs or schedules wait for a task that is not registered: {_some(missing_tasks)}.",
            "Register it under that name. If it was renamed or is gone, cancel its runs and delete"
            " its schedules.",
        )


def incompatible_run_warnings(blocked: Mapping[tuple[str, str], int]) -> Iterator[HealthWarning]:
    if counts := {task: count for (kind, task), count in blocked.items() if kind == INCOMPATIBLE}:
        yield HealthWarning(
            INCOMPATIBLE,
            f"{pluralize(sum(counts.values()), 'run')} of {_some(counts)} cannot start, as the"
            " stored arguments or version do not fit the task. Each run's `error` says why.",
            "Give the task a `version` and an `upgrade`, call `runs.retry(id, arguments=…)`, or"
            " cancel the runs. Their steps are kept.",
        )


def clock_warnings(active: Collection[str]) -> Iterator[HealthWarning]:
    if active:
        message = (
            f"The clock was set back, so {_some(active)} will not repeat the slots since then."
        )
        yield HealthWarning("clock", message, "If one is needed sooner, run it now.")


def condition_warnings(
    registry: Registry, executor: Executor, depths: Mapping[str, int], now: datetime
) -> Iterator[HealthWarning]:
    for name, since in list(executor.condition_monitor.since.items()):
        task = registry.tasks.get(name)
        if (
            isinstance(task, TaskDefinition)
            and depths.get(name)
            and unmet(executor.conditions, task.options.needs)
        ):
            yield HealthWarning(
                "held_back",
                f'"{name}" has waited since {format_instant(since, now)} for'
                f" {blocking_reason(task, executor, now)}.",
                "See to that condition, or cancel its runs.",
            )


def blocking_reason(task: TaskDefinition, executor: Executor, now: datetime) -> str:
    """The pause, condition or rate limit that keeps the task's runs from starting, in words."""
    if executor.is_task_paused(task):
        return "the task to be resumed"
    if missing := unmet(executor.conditions, task.options.needs):
        return f"the condition{'s' * (len(missing) > 1)} {_some(missing)}"
    if task.options.rate_limit and (until := executor.spent.get(task.name, now)) > now:
        return f"its rate limit of {task.options.rate_limit}, until {format_instant(until, now)}"
    return ""


def explain_backlog(
    task: TaskDefinition | Consumer[object], limiter: ConcurrencyLimiter, due: int
) -> str:
    """Why a task that has this many runs or events due is not working on them, in words."""
    if isinstance(task, Consumer):
        if not (task.stats.running or task.is_stuck):
            return ""
        return (
            f"{pluralize(due, 'event')} wait for the batch that began at"
            f" {task.stats.last_run:%H:%M:%S} UTC. If that hangs, restart the app, and give the"
            " task a `timeout`."
        )
    active_attempts = list(limiter.active)
    if (free := limiter.free_for(task)) is not None and free <= 0:
        active_attempts = [a for a in active_attempts if a.task.options.lane == task.options.lane]
        cause = "its own `concurrency` is used up"
    elif limiter.free <= 0 and not limiter.is_exempt(task):
        cause = f"the runner's `concurrency` of {limiter.concurrency} is used up"
    elif any(attempt.claim.recent_crashes for attempt in active_attempts):
        active_attempts = [attempt for attempt in active_attempts if attempt.claim.recent_crashes]
        alone = any(must_run_alone(attempt.claim.recent_crashes) for attempt in active_attempts)
        cause = (
            f"runs that were interrupted by a crash start {'alone' if alone else 'one at a time'}"
        )
    else:
        return ""
    if not active_attempts and limiter.concurrency:
        runs = pluralize(due, "run")
        return f"{runs} cannot start: {_STILL_RUNNING}. {_STUCK_ADVICE}"
    running = [f"{a.claim.run.title} ({a.claim.run.id})" for a in active_attempts]
    by = f", by {_some(running)}. Cancel one, or raise it" if running else ". Start a worker"
    return f"{pluralize(due, 'run')} cannot start: {cause}{by}."


def format_instant(instant: datetime, now: datetime) -> str:
    day = "" if instant.date() == now.date() else f"{instant:%Y-%m-%d} "
    return f"{day}{instant:%H:%M:%S} UTC"


def _some(names: Collection[str]) -> str:
    first = ", ".join(f'"{name}"' for name in sorted(names)[:5])
    return first + (f" and {len(names) - 5} more" if len(names) > 5 else "")
