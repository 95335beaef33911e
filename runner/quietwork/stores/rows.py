"""Between values and the rows in which both stores keep them."""

import json
from datetime import datetime, timedelta
from functools import lru_cache
from typing import Any

from quietwork.durations import MILLISECOND, from_ms, to_ms
from quietwork.health import Progress
from quietwork.runs.model import Failure, Run, assembled
from quietwork.runs.store import MOST_FAILURES, NewRun
from quietwork.schedules.cadences import Cadence, Cron, Every, Once
from quietwork.schedules.model import Schedule

RUN = """number, id, task, title, state, reason, cause, attempts, crashes, priority, run_group,
    parent, dedupe_key, schedule, slot, missed, created, due, started, ended, runtime, messages,
    tool_calls, tokens, archived, progress, labels, sections, error, failures, arguments, result"""

SCHEDULE = """id, task, title, cadence, catch_up, max_runs, declared, paused, created, last_slot,
    next_slot, run_count, arguments"""


# Copying this is quicker than making a dictionary of its size. It holds nothing mutable.
_FRESH: dict[str, Any] = dict.fromkeys(Run.__dataclass_fields__) | {
    **dict.fromkeys(("attempts", "crashes", "messages", "tool_calls", "tokens"), 0),
    **dict.fromkeys(("failures", "sections"), ()),
    **dict.fromkeys(("archived", "duplicate"), False),
    "runtime": timedelta(),
}


def run_from(row: tuple[Any, ...], *, duplicate: bool = False) -> Run:
    """The row starts with the columns of `RUN`."""
    run = _FRESH.copy()
    run["number"], run["id"], run["task"], run["title"], run["state"], run["reason"] = row[:6]
    run["cause"], run["attempts"], run["crashes"], run["priority"], run["group"] = row[6:11]
    run["parent"], run["dedupe_key"], run["schedule"], slot, run["missed"] = row[11:16]
    created, due, started, ended, runtime, run["messages"], run["tool_calls"] = row[16:23]
    run["tokens"], archived, progress, labels, sections, run["error"], failures = row[23:30]
    run["slot"], run["created_at"] = from_ms(slot), from_ms(created)
    run["due_at"], run["started_at"] = from_ms(due), from_ms(started)
    run["labels"], run["arguments"] = _object(labels), _object(row[30])
    run["duplicate"] = duplicate
    if ended is not None:
        run["ended_at"], run["archived"] = from_ms(ended), bool(archived)
    if runtime:
        run["runtime"] = MILLISECOND * runtime
    if progress:
        run["progress"] = Progress(*json.loads(progress))
    if sections:
        run["sections"] = tuple(json.loads(sections))
    if failures:
        run["failures"] = _failures(failures)
    if row[31] is not None:
        run["result"] = json.loads(row[31])
    return assembled(Run, run)


def run_of_new(new: NewRun, number: int, now: datetime) -> Run:
    """What reading it back would give."""
    run = _FRESH.copy()
    run["number"], run["id"], run["task"], run["title"] = number, new.id, new.task, new.title
    run["state"], run["reason"], run["cause"] = new.state, new.reason, new.cause
    run["priority"], run["group"], run["parent"] = new.priority, new.group, new.parent
    run["dedupe_key"], run["schedule"] = new.dedupe_key, new.schedule
    run["slot"], run["missed"], run["created_at"] = new.slot, new.missed, now
    run["labels"], run["arguments"] = dict(new.labels or ()), _object(new.arguments)
    if new.delay is not None:
        run["due_at"] = now + new.delay // MILLISECOND * MILLISECOND
    if new.state != "queued":
        run["ended_at"] = now
    return assembled(Run, run)


def _object(text: str | None) -> Any:
    return {} if text is None or text == "{}" else json.loads(text)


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
            "arguments": _object(row[12]),
            "registered": True,
        },
    )


def schedule_row(schedule: Schedule) -> tuple[Any, ...]:
    return (
        schedule.id,
        schedule.task,
        schedule.title,
        _cadence_text(schedule.cadence),
        int(schedule.catch_up),
        schedule.max_runs,
        int(schedule.declared),
        int(schedule.paused),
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
