"""Claiming the runs at the head of the queue."""

import json
from collections import Counter
from dataclasses import replace

from quietwork.durations import from_ms
from quietwork.runs import transitions
from quietwork.runs.admission import Capacity, Queued, admit
from quietwork.runs.claims import Claim, Claimed, counts_of
from quietwork.runs.rows import Row
from quietwork.stores.sqlite.schema import NOT_HELD
from quietwork.stores.sqlite.transaction import Transaction

_SOONEST = "SELECT min(due) FROM runs INDEXED BY delayed WHERE due IS NOT NULL"
_END_DELAYS = "UPDATE runs INDEXED BY delayed SET due = NULL WHERE due <= ? AND +state = 'queued'"
_SELECT = "SELECT priority, number, task, crashes FROM runs"
_READY = "state = 'queued' AND due IS NULL"
_HEAD = "ORDER BY priority, number LIMIT :most"
_HEADS = f"""
    SELECT * FROM ({_SELECT} INDEXED BY ready
        WHERE task = :task AND {_READY} AND crashes = 0 AND {NOT_HELD} {_HEAD})
    UNION ALL SELECT * FROM ({_SELECT} INDEXED BY recovered
        WHERE task = :task AND {_READY} AND crashes > 0 AND {NOT_HELD} {_HEAD})"""


def claim(tx: Transaction, room: Capacity) -> Claimed:
    if has_waiting := tx.has_waiting():
        tx.wake_timed_out()
    new = tx.buffer.write_all_except_ready()
    due, ready = None, []
    if has_waiting or tx.total_depth() > len(new):
        due, ready = _next_due(tx), _stored_ready(tx, room, Counter(row["task"] for row in new))
    ready += [
        Queued(row["priority"], row["number"], row["task"], 0)
        for row in new
        if room.only is None
        or row["id"] in room.only
        or row["priority"] < (room.yields_before or 0)
    ]
    starts = {task: tx.starts_in(task, rate.window(room.free)) for task, rate in room.rates.items()}
    chosen, spent = admit(ready, room, tx.now, starts)
    claims = []
    for queued in tx.load_by_number(chosen):
        row = transitions.start(tx, queued, room.rates.get(queued["task"]))
        texts = _corrections(tx, row) if row["corrected"] else []
        given = row["arguments"], row["settings"], texts
        claims.append(Claim(tx.latest, row["claims"], *given, *counts_of(row)))
    return Claimed(claims, from_ms(due), {task: from_ms(at) for task, at in spent.items()})


def _next_due(tx: Transaction) -> int | None:
    """Mark the delayed runs that are now due as ready, and return when the next one is due."""
    due: int | None = tx.db.execute(_SOONEST).fetchone()[0]
    if due is not None and due <= tx.now:
        tx.db.execute(_END_DELAYS, (tx.now,))
        due = tx.db.execute(_SOONEST).fetchone()[0]
    return due


def _stored_ready(tx: Transaction, room: Capacity, buffered: Counter[str]) -> list[Queued]:
    """Read enough ready runs to fill the free capacity. The queue's length adds no cost."""
    if room.only is not None:
        rows = tx.db.execute(
            f"""{_SELECT} WHERE id IN (SELECT value FROM json_each(?))
            AND +{_READY} AND {NOT_HELD}""",
            (json.dumps(list(room.only)),),
        ).fetchall()
        if room.yields_before is None:
            return [Queued(*row) for row in rows]
        urgent = _stored_ready(tx, replace(room, only=None), buffered)
        return [
            *{*map(Queued._make, rows), *(it for it in urgent if it.priority < room.yields_before)}
        ]
    rows = []
    for task, lane in room.lanes.items():
        most = min(room.free, room.free_in_lane.get(lane, room.free))
        if most > 0 and tx.depth(task) > buffered[task]:
            rows += tx.db.execute(_HEADS, {"task": task, "most": most}).fetchall()
    return [Queued(*row) for row in rows]


def _corrections(tx: Transaction, row: Row) -> list[str]:
    query = "SELECT text FROM corrections WHERE run = ? ORDER BY position"
    return [text for (text,) in tx.db.execute(query, (row["number"],))]
