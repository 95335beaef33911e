"""`runner.why`: explains in words why a task did or did not run."""

from dataclasses import dataclass
from datetime import UTC, datetime

from quietwork.checks import MAX_PAGE_SIZE
from quietwork.engine.components import Components
from quietwork.engine.health_warnings import blocking_reason, explain_backlog, format_instant
from quietwork.errors import pluralize
from quietwork.health import TaskHealth
from quietwork.runs.model import FOLLOWS, INCOMPATIBLE, Run, RunFilter
from quietwork.runs.registry import TaskDefinition
from quietwork.schedules.model import Schedule

_SKIPPED = {
    "overlap": "skipped: the run before it had not finished",
    "no_work": "skipped: there was no work",
    "paused": "skipped: it was paused",
    "missed": "skipped: the app was asleep or closed, and it does not catch up",
    "denied": "skipped: what it needs was denied",
    "question": "skipped: another run is waiting for an answer",
    "queue_full": "skipped: the queue was full",
}
_QUEUED_BECAUSE = {
    "on_battery": "waiting for mains power",
    "retry": "waiting to be retried",
    "crashed": "to be run again after a crash",
    "deferred": "deferred",
    "step_retry": "waiting to retry a step",
    INCOMPATIBLE: "not started",
    FOLLOWS: "waiting for the run before it with its dedupe key",
}

_DELAYED_FOR = {
    "on_battery": "mains power",
    "retry": "its next attempt",
    "deferred": "its `defer`",
    "step_retry": "the next try of a step",
}


@dataclass(frozen=True, slots=True, kw_only=True)
class SlotAccount:
    """What became of one slot, or of one run that somebody asked for."""

    at: datetime
    outcome: str
    text: str
    missed: int
    run_id: str


@dataclass(frozen=True, slots=True, kw_only=True)
class Explanation:
    task: str
    summary: str
    slots: tuple[SlotAccount, ...]
    """Newest first."""
    next_slot: datetime | None


async def explain(parts: Components, task: str, limit: int) -> Explanation:
    parts.queue.require_open()
    await parts.scheduler.store_declarations()
    schedules = [s for s in parts.scheduler.schedules.values() if s.task == task]
    runs = await parts.queue.store.find(RunFilter(task=task, include_archived=True, limit=limit))
    if parts.client_only:
        summary, next_slot = (
            _stored_summary(parts, task, schedules),
            parts.scheduler.next_runs().get(task),
        )
    elif task not in parts.registry.tasks and (schedules or runs):
        summary, next_slot = "No task of this name is registered now, so nothing runs.", None
        summary += " Register it, or cancel its runs and delete its schedules."
    else:
        parts.registry.get(task)
        health = parts.health().task(task)
        summary, next_slot = _summary(health, schedules, parts), health.next_run
        sentences = [
            summary,
            await _why_not_started(parts, health),
            *_blocked_runs(parts, task),
            _waiting_for_children(parts, task),
        ]
        summary = " ".join(filter(None, sentences))
    slots = tuple(_describe_run(run, parts) for run in runs)
    return Explanation(task=task, summary=summary, slots=slots, next_slot=next_slot)


def waits_for(run: Run, parts: Components | None) -> str:
    """What an unfinished run is waiting for, in words, unless that is only free concurrency.

    Without a runner's components, this knows only what is stored with the run.
    """
    now = parts.clock.now() if parts else datetime.now(UTC)
    if run.paused:
        is_stopping = run.state == "running"
        return "its next step, where it pauses" if is_stopping else "`resume`, as it is paused"
    if run.awaiting_messages:
        until = f", until {format_instant(run.due_at, now)}" if run.due_at else ""
        return "the message " + " or ".join(f'"{name}"' for name in run.awaiting_messages) + until
    if run.state == "waiting":
        return "an answer to a question"
    if run.awaiting or run.awaiting_correction:
        return f"the run {run.awaiting}" if run.awaiting else "a correction"
    if run.state != "queued":
        return ""
    if run.cause == INCOMPATIBLE:
        return "an `upgrade` or new arguments, as it is incompatible"
    if run.cause == FOLLOWS:
        return "the run before it with its dedupe key"
    if run.due_at and run.due_at > now:
        what = _DELAYED_FOR.get(run.cause or "", "the end of its delay")
        return f"{what}, until {format_instant(run.due_at, now)}"
    if parts and isinstance(task := parts.registry.tasks.get(run.task), TaskDefinition):
        return blocking_reason(task, parts.executor, now)
    return ""


def _blocked_runs(parts: Components, task: str) -> list[str]:
    counts = parts.store.blocked_counts()
    words = {"waiting": "waiting for a message or an answer", "paused": "paused"}
    words[INCOMPATIBLE] = "incompatible with this version of the task"
    return [
        f"{pluralize(counts[kind, task], 'run')} {text}."
        for kind, text in words.items()
        if (kind, task) in counts
    ]


def _stored_summary(parts: Components, task: str, schedules: list[Schedule]) -> str:
    """For `connect`, which has no runner to ask."""
    sentences = ["The app is closed, so nothing is running."] * (not parts.shared)
    sentences += [*_pauses(parts, task), *_schedules_in_words(parts, schedules)]
    if depth := parts.store.queue_depths().get(task):
        sentences.append(f"{pluralize(depth, 'run')} queued.")
    return " ".join([*sentences, *_blocked_runs(parts, task)])


def _pauses(parts: Components, task: str) -> list[str]:
    return [
        *["All background work is paused. `resume` lets it continue."] * parts.paused,
        *["This task is paused."] * (task in parts.registry.paused),
    ]


def _waiting_for_children(parts: Components, task: str) -> str:
    limiter = parts.executor.limiter
    count = sum(attempt.task.name == task for attempt in limiter.attempts - limiter.active)
    return (
        f"{pluralize(count, 'run')} waiting for other runs or a correction, and not counting toward"
        " concurrency." * bool(count)
    )


async def _why_not_started(parts: Components, health: TaskHealth) -> str:
    task, due = parts.registry.get(health.name), health.queue_depth
    if due and health.kind != "event":
        wanted = RunFilter(task=health.name, states=["queued"], limit=MAX_PAGE_SIZE)
        now = parts.clock.now()
        queued = await parts.queue.store.find(wanted)
        due -= sum(
            (run.due_at or now) > now or run.paused or run.cause in (FOLLOWS, INCOMPATIBLE)
            for run in queued
        )
    if due <= 0 or parts.is_task_paused(health.name):
        return ""
    now = parts.clock.now()
    if isinstance(task, TaskDefinition) and (reason := blocking_reason(task, parts.executor, now)):
        return f"{pluralize(due, 'run')} waiting for {reason}."
    if not parts.scheduler.firing and health.kind != "event":
        return f"{pluralize(due, 'run')} will start when the app, or `quietwork serve`, next runs."
    if words := explain_backlog(task, parts.executor.limiter, due):
        return words
    if parts.shared and health.kind != "event":
        return f"{pluralize(due, 'run')} not started yet. Other workers may be at its limit."
    return ""


def _summary(health: TaskHealth, schedules: list[Schedule], parts: Components) -> str:
    sentences = [
        "The app is closed, and a background launch is working."
    ] * parts.executor.in_background
    sentences += _pauses(parts, health.name)
    if health.kind == "event":
        sentences.append(
            f"It runs when events arrive: {health.queue_depth} queued, {health.dropped} dropped."
        )
    elif not schedules:
        sentences.append("It has no schedule, and runs when it is submitted.")
    sentences += _schedules_in_words(parts, schedules)
    if health.error:
        sentences.append(f"Its last error: {health.error}")
    return " ".join(sentences)


def _schedules_in_words(parts: Components, schedules: list[Schedule]) -> list[str]:
    sentences, is_firing = [], parts.scheduler.firing and not parts.client_only
    for schedule in schedules[:5]:
        state = ""
        if schedule.paused:
            state = ", paused"
        elif schedule.next_slot is None:
            state = ", with no slots left"
        elif schedule.next_slot < parts.clock.now() and not is_firing:
            state = ", overdue until the app is opened"
        sentences.append(f"{schedule.cadence.describe()}{state}.")
    if len(schedules) > 5:
        sentences.append(f"It has {len(schedules) - 5} more schedules.")
    return sentences


def _describe_run(run: Run, parts: Components) -> SlotAccount:
    slots = pluralize(run.missed, "slot")
    outcome: str = run.state
    if run.state == "skipped":
        outcome = run.cause or "skipped"
        text = _SKIPPED.get(outcome, f"skipped: {outcome}") + (f" ({slots})" if run.missed else "")
    else:
        text = run.state.replace("_", " ")
        if run.state == "completed":
            outcome, text = "caught_up" if run.reason == "catch_up" else "ran", "ran"
            text += " after waiting on battery" if run.cause == "on_battery" else ""
        elif run.paused and run.state != "running":
            outcome = text = "paused"
        elif run.awaiting_messages:
            text = f"waiting for {waits_for(run, parts)}"
        elif run.state == "waiting":
            text = "waiting for an answer: see `quietwork questions list`"
        elif run.state == "queued" and run.cause in _QUEUED_BECAUSE:
            outcome, text = run.cause, _QUEUED_BECAUSE[run.cause]
            if run.cause == "deferred" and run.due_at:
                text += f" until {format_instant(run.due_at, parts.clock.now())}"
        elif run.cause == "parent":
            text += " with the run that spawned it"
        elif not run.due_at and (awaited := waits_for(run, parts)):
            text = f"waiting for {awaited}"
        if run.reason == "catch_up":
            why = "paused" if run.cause == "paused" and not run.paused else "asleep or closed"
            text += f", catching up for {slots} missed while {why}"
        elif run.slot is None:
            text += ", on request"
        if run.ran_in_background:
            text += ", in the background while the app was closed"
        if run.error and run.state != "completed":
            text += f": {run.error}"
    return SlotAccount(
        at=run.slot or run.created_at, outcome=outcome, text=text, missed=run.missed, run_id=run.id
    )
