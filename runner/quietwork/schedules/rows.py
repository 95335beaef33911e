"""Converting schedules to and from rows. Times are Unix milliseconds, and structures are JSON."""

import json
from functools import lru_cache
from typing import Any

from quietwork.cadences import Cadence, Cron, Every, Once, stored_cron
from quietwork.durations import MILLISECOND, from_ms, to_ms
from quietwork.runs.model import fast_construct
from quietwork.schedules.model import Schedule
from quietwork.values.arguments import arguments_text, read_arguments

SCHEDULE = """id, task, title, cadence, catch_up, max_runs, declared, paused, created, last_slot,
    next_slot, run_count, arguments, version"""


def schedule_from(row: tuple[Any, ...]) -> Schedule:
    return fast_construct(
        Schedule,
        {
            "id": row[0],
            "task": row[1],
            "title": row[2],
            "cadence": cadence_from(row[3]),
            "catch_up": bool(row[4]),
            "max_runs": row[5],
            "declared": bool(row[6]),
            "paused": bool(row[7]),
            "created_at": from_ms(row[8]),
            "last_slot": from_ms(row[9]),
            "next_slot": from_ms(row[10]),
            "run_count": row[11],
            "arguments": read_arguments(row[12]),
            "version": row[13] if len(row) > 13 else 1,  # Before format 4, Redis has none.
            "registered": True,
        },
    )


def schedule_row(schedule: Schedule) -> tuple[Any, ...]:
    return (
        schedule.id,
        schedule.task,
        schedule.title,
        cadence_text(schedule.cadence),
        int(schedule.catch_up),
        schedule.max_runs,
        int(schedule.declared),
        int(schedule.paused),
        to_ms(schedule.created_at),
        to_ms(schedule.last_slot),
        to_ms(schedule.next_slot),
        schedule.run_count,
        arguments_text(schedule.arguments),
        schedule.version,
    )


@lru_cache(maxsize=1024)
def cadence_text(cadence: Cadence) -> str:
    if isinstance(cadence, Once):
        return json.dumps({"once_ms": to_ms(cadence.at)})
    given = {"start_ms": to_ms(cadence.start), "end_ms": to_ms(cadence.end)}
    bounds = {name: ms for name, ms in given.items() if ms is not None}
    if isinstance(cadence, Cron):
        return json.dumps({"cron": cadence.expression, "zone": cadence.zone, **bounds})
    return json.dumps(
        {
            "every_ms": cadence.interval // MILLISECOND,
            "initial_delay_ms": cadence.initial_delay // MILLISECOND,
            "jitter_percent": cadence.jitter_percent,
            **bounds,
        }
    )


@lru_cache(maxsize=1024)
def cadence_from(text: str) -> Cadence:
    fields = json.loads(text)
    if "once_ms" in fields:
        return Once(from_ms(fields["once_ms"]))
    start, end = from_ms(fields.get("start_ms")), from_ms(fields.get("end_ms"))
    if "cron" in fields:
        return stored_cron(fields["cron"], fields["zone"], start, end)
    return Every(
        MILLISECOND * fields["every_ms"],
        initial_delay=MILLISECOND * fields["initial_delay_ms"],
        jitter_percent=fields["jitter_percent"],
        start=start,
        end=end,
    )
