"""Why a task did or did not run, in words."""

from dataclasses import dataclass
from datetime import datetime

from quietwork.checks import MOST_LISTED
from quietwork.errors import counted
from quietwork.health import TaskHealth
from quietwork.runs.model import Run, RunFilter
from quietwork.schedules.model import Schedule
from quietwork.stalls import holdup
from quietwork.wiring import Wiring

_SKIPPED = {
    "overlap": "skipped: the run before it had not finished",
    "no_work": "skipped: there was no work",
    "paused": "skipped: it was paused",
    "missed": "skipped: the app was asleep or closed, and it does not catch up",
    "denied": "skipped: what it needs was denied",
    "question": "skipped: another run is waiting for an answer",
    "queue_full": "skipped: the queue was full",
}
_HELD = {
    "on_battery": "waiting for mains power",
    "retry": "waiting to be retried",
    "crashed": "to be run again after a crash",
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


async def explain(wiring: Wiring, task: str, limit: int) -> Explanation:
    wiring.queue.require_open()
    await wiring.scheduler.store_declarations()
    schedules = [s for s in wiring.scheduler.schedules.values() if s.task == task]
    runs = await wiring.store.find(RunFilter(task=task, include_archived=True, limit=limit))
    if task not in wiring.registry.tasks and (schedules or runs):
        summary, next_slot = "No task of this name is registered now, so nothing runs.", None
        summary += " Register it, or cancel its runs and delete its schedules."
    else:
        wiring.registry.get(task)
        health = wiring.health().task(task)
        summary, next_slot = _summary(health, schedules, wiring), health.next_run
        summary = " ".join(filter(None, [summary, await _held_by(wiring, health)]))
    return Explanation(
        task=task, summary=summary, slots=tuple(map(_account, runs)), next_slot=next_slot
    )


async def _held_by(wiring: Wiring, health: TaskHealth) -> str:
    task, due = wiring.registry.get(health.name), health.queue_depth
    if due and health.kind != "event":
        wanted = RunFilter(task=health.name, states=["queued"], limit=MOST_LISTED)
        now = wiring.clock.now()
        due -= sum((run.due_at or now) > now for run in await wiring.store.find(wanted))
    if due <= 0 or wiring.paused:
        return ""
    if not wiring.scheduler.firing and health.kind != "event":
        return f"{counted(due, 'run')} will start when the app, or `quietwork serve`, next runs."
    if words := holdup(task, wiring.executor.places, due):
        return words
    if wiring.shared and health.kind != "event":
        return f"{counted(due, 'run')} not started yet. Other workers may hold its places."
    return ""


def _summary(health: TaskHealth, schedules: list[Schedule], wiring: Wiring) -> str:
    sentences = ["All background work is paused. `resume` lets it go on."] if wiring.paused else []
    if health.kind == "event":
        sentences.append(
            f"It runs when events arrive: {health.queue_depth} queued, {health.dropped} dropped."
        )
    elif not schedules:
        sentences.append("It has no schedule, and runs when it is submitted.")
    for schedule in schedules[:5]:
        state = ""
        if schedule.paused:
            state = ", paused"
        elif schedule.next_slot is None:
            state = ", with no slots left"
        elif schedule.next_slot < wiring.clock.now() and not wiring.scheduler.firing:
            state = ", overdue until the app is opened"
        sentences.append(f"{schedule.cadence.describe()}{state}.")
        sentences += filter(None, [wiring.scheduler.surprises.get(schedule.id)])
    if len(schedules) > 5:
        sentences.append(f"It has {len(schedules) - 5} more schedules.")
    if health.error:
        sentences.append(f"Its last error: {health.error}")
    return " ".join(sentences)


def _account(run: Run) -> SlotAccount:
    slots = counted(run.missed, "slot")
    outcome: str = run.state
    if run.state == "skipped":
        outcome = run.cause or "skipped"
        text = _SKIPPED.get(outcome, f"skipped: {outcome}") + (f" ({slots})" if run.missed else "")
    else:
        text = run.state.replace("_", " ")
        if run.state == "completed":
            outcome, text = "caught_up" if run.reason == "catch_up" else "ran", "ran"
            text += " after waiting on battery" if run.cause == "on_battery" else ""
        elif run.state == "waiting":
            text = "waiting for an answer: see `quietwork questions list`"
        elif run.state == "queued" and run.cause in _HELD:
            outcome, text = run.cause, _HELD[run.cause]
        if run.reason == "catch_up":
            why = "paused" if run.cause == "paused" else "asleep or closed"
            text += f", catching up for {slots} missed while {why}"
        elif run.slot is None:
            text += ", on request"
        if run.error and run.state != "completed":
            text += f": {run.error}"
    return SlotAccount(
        at=run.slot or run.created_at, outcome=outcome, text=text, missed=run.missed, run_id=run.id
    )
