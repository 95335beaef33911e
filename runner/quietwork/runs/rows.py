"""A run as it is stored. Instants are Unix milliseconds, and structured values are JSON."""

import json
import sys
from datetime import timedelta
from typing import Any, TypeAlias

from quietwork.durations import MILLISECOND, from_ms
from quietwork.health import Progress
from quietwork.runs.model import AWAITING_CORRECTION, Failure, Run, fast_construct
from quietwork.values.arguments import read_arguments
from quietwork.values.codec import plain_value

Row: TypeAlias = dict[str, Any]
"""A run's fields by column name. The SQLite schema explains them. A store may add its own."""

LONG_ARGUMENTS = 2000
"""Past so many characters, a store keeps them apart from the row, which is often rewritten."""

_COUNTERS = "attempts crashes claims runtime messages tool_calls tokens log_length archived"
_OTHERS = """number id task title state reason cause priority run_group parent dedupe_key schedule
    slot missed created due delay started ended progress labels sections error failures arguments
    settings result steps children spawned forgiven follower awaiting events handled
    excused version paused sent received expects background"""
# Interned, the names are found by identity, which is much quicker.
BLANK: Row = {sys.intern(name): None for name in _OTHERS.split()}
BLANK |= {sys.intern(name): 0 for name in _COUNTERS.split()}

# Copying this is quicker than making a dictionary of its size. It holds nothing mutable.
_FRESH: dict[str, Any] = dict.fromkeys(Run.__dataclass_fields__)
_FRESH |= {"failures": (), "sections": (), "archived": False, "runtime": timedelta()}
_FRESH |= {"steps": 0, "children": 0, "sent_messages": 0, "unread_messages": 0, "version": 1}
_FRESH |= {"awaiting_messages": (), "awaiting_correction": False, "paused": False}
_FRESH["ran_in_background"] = False


def run_of(row: Row, duplicate: bool = False) -> Run:
    run = _FRESH.copy()
    run["number"], run["id"], run["task"] = row["number"], row["id"], row["task"]
    run["title"], run["state"], run["reason"] = row["title"], row["state"], row["reason"]
    run["cause"], run["attempts"], run["crashes"] = row["cause"], row["attempts"], row["crashes"]
    run["priority"], run["group"], run["parent"] = row["priority"], row["run_group"], row["parent"]
    run["dedupe_key"], run["schedule"] = row["dedupe_key"], row["schedule"]
    run["missed"], run["error"], run["duplicate"] = row["missed"], row["error"], duplicate
    run["messages"], run["tool_calls"] = row["messages"], row["tool_calls"]
    run["tokens"], run["created_at"] = row["tokens"], from_ms(row["created"])
    run["labels"] = {} if row["labels"] is None else json.loads(row["labels"])
    if len(row["arguments"]) > LONG_ARGUMENTS:
        run["_arguments_text"] = row["arguments"]
        del run["arguments"]
    else:
        run["arguments"] = read_arguments(row["arguments"])
    if row["slot"] is not None:
        run["slot"] = from_ms(row["slot"])
    if row["due"] is not None:
        run["due_at"] = from_ms(row["due"])
    if row["started"] is not None:
        run["started_at"] = from_ms(row["started"])
    if row["ended"] is not None:
        run["ended_at"], run["archived"] = from_ms(row["ended"]), bool(row["archived"])
    if row["runtime"]:
        run["runtime"] = MILLISECOND * row["runtime"]
    if row["steps"]:
        run["steps"], run["children"] = row["steps"], row["children"] or 0
        run["crashes"] += row["forgiven"] or 0
    if row["awaiting"] and row["state"] == "running":
        is_correction = run["awaiting_correction"] = row["awaiting"] == AWAITING_CORRECTION
        run["awaiting"] = None if is_correction else row["awaiting"]
    if row["background"]:
        run["ran_in_background"] = True
    if row["version"]:
        run["version"] = row["version"]
    if row["sent"]:
        run["sent_messages"] = row["sent"]
        run["unread_messages"] = row["sent"] - (row["received"] or 0)
    if row["expects"] and row["ended"] is None:
        run["awaiting_messages"] = tuple(json.loads(row["expects"]))
    if row["paused"] and row["ended"] is None:
        run["paused"], run["cause"] = True, row["cause"] or "paused"
    if row["progress"]:
        run["progress"] = Progress(*json.loads(row["progress"]))
    if row["sections"]:
        run["sections"] = tuple(json.loads(row["sections"]))
    if row["failures"]:
        run["failures"] = _failures(row["failures"])
    if row["result"] not in (None, "null"):
        run["result"], run["_result_text"] = plain_value(row["result"]), row["result"]
    return fast_construct(Run, run)


def stored_result(run: Run) -> str:
    """The result's stored text, which includes the patches that `run.result` lacks."""
    return str(vars(run).get("_result_text") or json.dumps(run.result))


def _failures(text: str) -> tuple[Failure, ...]:
    return tuple(Failure(attempt, from_ms(at), error) for attempt, at, error in json.loads(text))
