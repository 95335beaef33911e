"""Converts the runner's values to Control's protobuf messages, and back."""

import json
from datetime import datetime, timedelta
from typing import Any, cast

from google.protobuf.message import Message

from quietwork import (
    Cadence,
    Cron,
    Every,
    Explanation,
    Health,
    InvalidInput,
    Once,
    Progress,
    Run,
    Schedule,
    Step,
    TaskHealth,
)
from quietwork.extension import (
    Extension,
    SubmitOptions,
    Worker,
    escape_surrogates,
    format_duration,
    from_ms,
    to_ms,
    upcoming_slots,
    waits_for,
)
from quietwork_proto.v1 import control_pb2 as pb

_encode_json = json.JSONEncoder(ensure_ascii=False, separators=(",", ":")).encode


def given(message: Message, field: str) -> Any:
    """An optional field's value, or None where it is not set."""
    return getattr(message, field) if message.HasField(field) else None


def json_from(text: str, field: str, default: Any = None) -> Any:
    try:
        return json.loads(text) if text or default is None else default
    except (ValueError, RecursionError) as error:
        raise InvalidInput(f"{field}: not JSON: {error}") from None


def json_text(value: Any) -> str:
    return escape_surrogates(_encode_json(value))


def instant_from(ms: int | None, field: str) -> datetime | None:
    try:
        return from_ms(ms)
    except OverflowError:
        raise InvalidInput(f"{field}: {ms} is not a time in Unix milliseconds") from None


def health_message(health: Health) -> pb.Health:
    return pb.Health(
        task_count=health.task_count,
        active_count=health.active_count,
        error_count=health.error_count,
        healthy=health.healthy,
        paused=health.paused,
        conditions=health.conditions,
        tasks=map(_task_message, health.tasks),
        warnings=[
            pb.Warning(
                code=w.code,
                message=escape_surrogates(w.message),
                next_step=escape_surrogates(w.next_step),
            )
            for w in health.warnings
        ],
    )


def _task_message(task: TaskHealth) -> pb.TaskHealth:
    return pb.TaskHealth(
        name=task.name,
        kind=task.kind,
        status=task.status,
        error=task.error,
        error_count=task.error_count,
        queue_depth=task.queue_depth,
        dropped=task.dropped,
        last_run_ms=to_ms(task.last_run),
        next_run_ms=to_ms(task.next_run),
        last_outcome=task.last_outcome,
        progress=_progress_message(task.progress),
        waits_for=task.waits_for,
        paused=task.paused,
        waiting_runs=task.waiting_runs,
        paused_runs=task.paused_runs,
    )


def _progress_message(progress: Progress | None) -> pb.Progress | None:
    if progress is None:
        return None
    return pb.Progress(done=progress.done, total=progress.total, message=progress.message)


def worker_message(worker: Worker) -> pb.Worker:
    copied = {
        name: getattr(worker, name)
        for name in ("id", "host", "pid", "version", "alive", "running", "tasks")
    }
    return pb.Worker(**copied, heartbeat_ms=to_ms(worker.heartbeat_at))


def explanation_message(explanation: Explanation) -> pb.Explanation:
    return pb.Explanation(
        task=explanation.task,
        summary=explanation.summary,
        next_slot_ms=to_ms(explanation.next_slot),
        slots=[
            pb.SlotAccount(
                at_ms=to_ms(s.at), outcome=s.outcome, text=s.text, missed=s.missed, run_id=s.run_id
            )
            for s in explanation.slots
        ],
    )


_RUN_FIELDS_COPIED_AS_IS = (
    *("id", "task", "title", "state", "reason", "cause", "attempts", "crashes", "priority"),
    *("error", "group", "parent", "dedupe_key", "labels", "schedule", "missed", "sections"),
    *("messages", "tool_calls", "tokens", "archived", "duplicate"),
    *("steps", "children", "awaiting", "paused", "version", "awaiting_messages"),
    *("awaiting_correction", "sent_messages", "unread_messages", "ran_in_background"),
)


def submit_options(request: pb.SubmitRunRequest) -> SubmitOptions:
    """The submit options that are set in the request."""
    names = ("id", "title", "priority", "delay", "dedupe_key", "on_duplicate", "group", "parent")
    options: Any = {n: value for n in names if (value := given(request, n)) is not None}
    if request.labels:
        options["labels"] = dict(request.labels)
    if request.settings_json:
        options["settings"] = json_from(request.settings_json, "settings")
    return cast("SubmitOptions", options)


def step_message(step: Step) -> pb.Step:
    copied = {name: getattr(step, name) for name in ("offset", "kind", "name")}
    return pb.Step(**copied, at_ms=to_ms(step.at), result_json=json_text(step.result))


def run_message(run: Run, extension: Extension | None) -> pb.Run:
    return pb.Run(
        waits_for=waits_for(run, None) if extension is None else extension.waits_for(run),
        **{name: getattr(run, name) for name in _RUN_FIELDS_COPIED_AS_IS},
        arguments_json=json_text(run.arguments),
        result_json=json_text(run.result),
        failures=[
            pb.Failure(attempt=f.attempt, at_ms=to_ms(f.at), error=f.error) for f in run.failures
        ],
        slot_ms=to_ms(run.slot),
        created_ms=to_ms(run.created_at),
        due_ms=to_ms(run.due_at),
        started_ms=to_ms(run.started_at),
        ended_ms=to_ms(run.ended_at),
        runtime_ms=run.runtime // timedelta(milliseconds=1),
        progress=_progress_message(run.progress),
    )


def schedule_message(schedule: Schedule) -> pb.Schedule:
    return pb.Schedule(
        id=schedule.id,
        task=schedule.task,
        title=schedule.title,
        cadence=cadence_message(schedule.cadence),
        description=schedule.cadence.describe(),
        next_slots_ms=[to_ms(slot) for slot in upcoming_slots(schedule, 3)],
        last_slot_ms=to_ms(schedule.last_slot),
        arguments_json=json_text(schedule.arguments),
        catch_up=schedule.catch_up,
        max_runs=schedule.max_runs,
        run_count=schedule.run_count,
        paused=schedule.paused,
        declared=schedule.declared,
        registered=schedule.registered,
        created_ms=to_ms(schedule.created_at),
    )


def cadence_message(cadence: Cadence) -> pb.Cadence:
    if isinstance(cadence, Once):
        return pb.Cadence(once_ms=to_ms(cadence.at))
    start, end = to_ms(cadence.start), to_ms(cadence.end)
    if isinstance(cadence, Cron):
        return pb.Cadence(cron=cadence.expression, zone=cadence.zone, start_ms=start, end_ms=end)
    return pb.Cadence(
        start_ms=start,
        end_ms=end,
        every=format_duration(cadence.interval),
        initial_delay=format_duration(cadence.initial_delay),
        jitter_percent=cadence.jitter_percent,
    )


def cadence_from(message: pb.Cadence) -> Cadence:
    kind = message.WhichOneof("kind")
    if kind is None:
        raise InvalidInput("cadence: give one of every, cron and once_ms")
    for field, owner in (("zone", "cron"), ("initial_delay", "every"), ("jitter_percent", "every")):
        if kind != owner and getattr(message, field):
            raise InvalidInput(f"{field}: it goes only with `{owner}`")
    start, end = (instant_from(given(message, field), field) for field in ("start_ms", "end_ms"))
    if kind == "cron":
        return Cron(message.cron, message.zone or None, start=start, end=end)
    if kind == "once_ms":
        if start or end:
            raise InvalidInput("start, end: they go only with `every` or `cron`")
        return Once(instant_from(message.once_ms, "once_ms") or "")
    return Every(
        message.every,
        initial_delay=message.initial_delay,
        jitter_percent=message.jitter_percent,
        start=start,
        end=end,
    )
