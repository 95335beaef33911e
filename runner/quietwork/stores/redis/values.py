"""Runs, schedules and records, as the scripts take and give them."""

import json
from dataclasses import astuple
from datetime import timedelta
from typing import Any

from quietwork.durations import MILLISECOND, to_ms
from quietwork.runs.model import Run
from quietwork.runs.store import NewRun, Record
from quietwork.schedules.model import Schedule
from quietwork.schedules.store import ScheduleChange
from quietwork.stores.redis.records import Reply
from quietwork.stores.rows import RUN, run_from, schedule_from, schedule_row

_COLUMNS = [name.strip() for name in RUN.split(",")]


def run_at(reply: Reply, place: int, duplicate: bool = False) -> Run:
    return run_of(json.loads(reply.texts[place]), duplicate)


def run_of(fields: dict[str, Any], duplicate: bool = False) -> Run:
    if "slot" in fields:
        fields["slot"] = int(fields["slot"])
    return run_from(tuple(map(fields.get, _COLUMNS)), duplicate=duplicate)


def schedule_of(text: str | bool) -> Schedule | None:
    return schedule_from(json.loads(text)) if isinstance(text, str) else None


def change_of(
    name: str, was: str | bool, busy: bool, change: ScheduleChange
) -> dict[str, Any] | None:
    """What the change does to a schedule, with the state that it expects."""
    stored = schedule_of(was)
    schedule, runs = change(name, stored, bool(was) and busy)
    if schedule == stored and not runs:
        return None
    return {
        "id": name,
        "was": was,
        "busy": busy,
        "runs": list(map(fields_of, runs)),
        "text": schedule is not None and json.dumps(schedule_row(schedule)),
        "limited": stored is None and schedule is not None and not schedule.declared,
    }


def in_ms(duration: timedelta | None) -> int | None:
    return None if duration is None else duration // MILLISECOND


def fields_of(new: NewRun) -> dict[str, Any]:
    same = ("id", "task", "title", "state", "reason", "cause", "priority", "parent", "dedupe_key")
    fields = {
        name: getattr(new, name) for name in (*same, "schedule", "missed", "arguments", "settings")
    }
    fields |= {"run_group": new.group, "delay": in_ms(new.delay)}
    fields["labels"] = json.dumps(new.labels, ensure_ascii=False) if new.labels else None
    fields["slot"] = new.slot and str(to_ms(new.slot))  # Lua's JSON keeps only 14 digits.
    return {name: value for name, value in fields.items() if value is not None}


def plain_record(record: Record) -> dict[str, Any]:
    return {
        "log": [json.dumps([to_ms(at), text]) for at, text in record.log],
        "sections": list(record.sections.items()),
        "progress": record.progress is not None and json.dumps(astuple(record.progress)),
        **{name: getattr(record, name) for name in ("messages", "tool_calls", "tokens")},
    }
