"""Between values and the rows in which both stores keep them."""

import json
from functools import lru_cache
from typing import Any

from quietwork.core.cadences import Cadence, Cron, Every, Once
from quietwork.core.durations import MILLISECOND, from_ms, to_ms
from quietwork.core.health import Progress
from quietwork.core.model import Failure, Run, Schedule, assembled
from quietwork.core.store import MOST_FAILURES

RUN = """number, id, task, title, state, reason, cause, attempts, crashes, priority, run_group,
    parent, dedupe_key, schedule, slot, missed, created, due, started, ended, runtime, messages,
    tool_calls, tokens, archived, progress, labels, sections, error, failures, arguments, result"""

SCHEDULE = """id, task, title, cadence, catch_up, max_runs, declared, paused, created, last_slot,
    next_slot, run_count, arguments"""


def run_from(row: tuple[Any, ...], *, duplicate: bool = False) -> Run:
    """The row starts with the columns of `RUN`."""
    progress, labels, sections, error, failures, arguments, result = row[25:32]
    return assembled(
        Run,
        {
            "number": row[0],
            "id": row[1],
            "task": row[2],
            "title": row[3],
            "state": row[4],
            "reason": row[5],
            "cause": row[6],
            "attempts": row[7],
            "crashes": row[8],
            "priority": row[9],
            "group": row[10],
            "parent": row[11],
            "dedupe_key": row[12],
            "schedule": row[13],
            "slot": from_ms(row[14]),
            "missed": row[15],
            "created_at": from_ms(row[16]),
            "due_at": from_ms(row[17]),
            "started_at": from_ms(row[18]),
            "ended_at": from_ms(row[19]),
            "runtime": MILLISECOND * row[20],
            "messages": row[21],
            "tool_calls": row[22],
            "tokens": row[23],
            "archived": bool(row[24]),
            "progress": Progress(*json.loads(progress)) if progress else None,
            "labels": json.loads(labels) if labels else {},
            "sections": tuple(json.loads(sections)) if sections else (),
            "error": error,
            "failures": _failures(failures) if failures else (),
            "arguments": {} if arguments == "{}" else json.loads(arguments),
            "result": None if result in (None, "null") else json.loads(result),
            "duplicate": duplicate,
        },
    )


def _failures(text: str) -> tuple[Failure, ...]:
    return tuple(Failure(attempt, from_ms(at), error) for attempt, at, error in json.loads(text))


def with_failure(run: Run, now: int, error: str) -> str:
    failures = [(failure.attempt, to_ms(failure.at), failure.error) for failure in run.failures]
    return json.dumps([*failures, (run.attempts, now, error)][-MOST_FAILURES:])


def schedule_from(row: tuple[Any, ...]) -> Schedule:
    return assembled(
        Schedule,
        {
            "id": row[0],
            "task": row[1],
            "title": row[2],
            "cadence": _cadence_from(row[3]),
            "catch_up": bool(row[4]),
            "max_runs": row[5],
            "declared": bool(row[6]),
            "paused": bool(row[7]),
            "created_at": from_ms(row[8]),
            "last_slot": from_ms(row[9]),
            "next_slot": from_ms(row[10]),
            "run_count": row[11],
            "arguments": {} if row[12] == "{}" else json.loads(row[12]),
            "registered": True,
        },
    )


def schedule_row(schedule: Schedule) -> tuple[Any, ...]:
    return (
        schedule.id,
        schedule.task,
        schedule.title,
        _cadence_text(schedule.cadence),
        schedule.catch_up,
        schedule.max_runs,
        schedule.declared,
        schedule.paused,
        to_ms(schedule.created_at),
        to_ms(schedule.last_slot),
        to_ms(schedule.next_slot),
        schedule.run_count,
        json.dumps(schedule.arguments) if schedule.arguments else "{}",
    )


@lru_cache(maxsize=1024)
def _cadence_text(cadence: Cadence) -> str:
    if isinstance(cadence, Cron):
        return json.dumps({"cron": cadence.expression, "zone": cadence.zone})
    if isinstance(cadence, Once):
        return json.dumps({"once_ms": to_ms(cadence.at)})
    return json.dumps(
        {
            "every_ms": cadence.interval // MILLISECOND,
            "initial_delay_ms": cadence.initial_delay // MILLISECOND,
            "jitter_percent": cadence.jitter_percent,
        }
    )


@lru_cache(maxsize=1024)
def _cadence_from(text: str) -> Cadence:
    fields = json.loads(text)
    if "cron" in fields:
        return Cron(fields["cron"], fields["zone"])
    if "once_ms" in fields:
        return Once(from_ms(fields["once_ms"]))
    return Every(
        MILLISECOND * fields["every_ms"],
        initial_delay=MILLISECOND * fields["initial_delay_ms"],
        jitter_percent=fields["jitter_percent"],
    )
