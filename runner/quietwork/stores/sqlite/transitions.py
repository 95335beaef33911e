"""Every change to a run's state. Each statement names the state that it expects."""

import json
import sqlite3
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import groupby
from typing import Any

from quietwork.core.admission import Queued, admit
from quietwork.core.durations import MILLISECOND, from_ms, to_ms
from quietwork.core.errors import StorageError
from quietwork.core.model import Run, Schedule, State, altered
from quietwork.core.store import (
    FATAL_CRASHES,
    Claim,
    Ending,
    NewRun,
    Room,
)
from quietwork.database import in_bulk
from quietwork.stores.rows import RUN, run_from, run_of_new, with_failure
from quietwork.stores.sqlite.schema import LIVE
from quietwork.stores.wording import CRASHED, CRASHED_FOR_GOOD, refusal


class IdTaken(StorageError):
    """Where the id was drawn by chance, trying again draws another."""


@dataclass(slots=True)
class Transaction:
    """One job's connection and time, and what to announce once it has committed."""

    db: sqlite3.Connection
    now: int
    runs: list[tuple[Run, State | None]] = field(default_factory=list)
    """Each changed run, with the state that it had before."""
    schedules: list[tuple[str, Schedule | None]] = field(default_factory=list)

    def changed(self, row: tuple[Any, ...], before: State | None) -> Run:
        run = run_from(row)
        self.runs.append((run, before))
        return run


def add(tx: Transaction, new: NewRun, *, group_limit: int, queue_is_full: bool) -> Run:
    if new.dedupe_key or new.group or new.parent or queue_is_full:
        row = _find(tx, new.id) or _live_with_key(tx, new.task, new.dedupe_key)
        if row is not None:
            return _duplicate(row, new)
        if new.parent is not None and _find(tx, new.parent) is None:
            raise refusal("no_parent", new.parent)
        _check_room(tx, new.group, group_limit, queue_is_full)
    ordinal = None
    if new.schedule is not None:
        latest = "SELECT coalesce(max(ordinal), 0) + 1 FROM runs WHERE schedule = ?"
        ordinal = tx.db.execute(latest, (new.schedule,)).fetchone()[0]
    try:
        return insert(tx, [(new, ordinal)])[0]
    except IdTaken:
        return _duplicate(_find(tx, new.id) or (), new)


def insert(tx: Transaction, runs: Sequence[tuple[NewRun, int | None]]) -> list[Run]:
    """Each comes with its place among the runs of its schedule."""
    (last,) = tx.db.execute("SELECT coalesce(max(number), 0) FROM runs").fetchone()
    rows, added, now = [], [], from_ms(tx.now)
    for number, (new, ordinal) in enumerate(runs, last + 1):
        delay = None if new.delay is None else new.delay // MILLISECOND
        rows.append(
            (number, new.id, new.task, new.title, new.state, new.reason, new.cause, new.priority,
             new.group, new.parent, new.dedupe_key, new.schedule, ordinal, to_ms(new.slot),
             new.missed, tx.now, delay, None if delay is None else tx.now + delay,
             None if new.state == "queued" else tx.now,
             json.dumps(new.labels) if new.labels else None, new.arguments, new.settings)
        )  # fmt: skip
        added.append(run_of_new(new, number, now))  # RETURNING would double the cost.
    statement = """INSERT OR IGNORE INTO runs (number, id, task, title, state, reason, cause,
        priority, run_group, parent, dedupe_key, schedule, ordinal, slot, missed, created, delay,
        due, ended, labels, arguments, settings) VALUES ..."""
    if in_bulk(tx.db, statement, rows) < len(rows):
        raise IdTaken("a run's id is taken")
    tx.runs += [(run, None) for run in added]
    in_bulk(
        tx.db,
        "INSERT INTO labels (run, name, value, state) VALUES ...",
        [(run.number, *label, run.state) for run in added for label in run.labels.items()],
    )
    return added


def claim(tx: Transaction, room: Room) -> tuple[list[Claim], int | None]:
    soonest = "SELECT min(due) FROM runs INDEXED BY delayed WHERE due IS NOT NULL"
    due: int | None = tx.db.execute(soonest).fetchone()[0]
    if due is not None and due <= tx.now:
        tx.db.execute("UPDATE runs INDEXED BY delayed SET due = NULL WHERE due <= ?", (tx.now,))
        due = tx.db.execute(soonest).fetchone()[0]
    chosen = admit(_ready(tx, room), room)
    if not chosen:
        return [], due
    among, numbers = "number IN (SELECT value FROM json_each(?))", json.dumps(chosen)
    tx.db.execute(
        f"""UPDATE runs NOT INDEXED
        SET state = 'running', attempts = attempts + 1, claims = claims + 1, started = ?,
            cause = iif(cause IN ('retry', 'crashed'), NULL, cause)
        WHERE {among} AND state = 'queued'""",
        (tx.now, numbers),
    )
    select = f"SELECT {RUN}, claims, settings, corrected FROM runs NOT INDEXED WHERE {among}"
    rows = tx.db.execute(select, (numbers,)).fetchall()
    rows.sort(key=lambda row: (row[9], row[0]))
    return [
        Claim(tx.changed(row, "queued"), row[-3], row[30], row[-2], _corrections(tx, row))
        for row in rows
    ], due


def end_all(tx: Transaction, endings: Sequence[tuple[Claim, Ending]]) -> None:
    """In order, which is how hooks hear of them."""
    for plain, some in groupby(endings, _is_plain):
        for claim, ending in _complete(tx, list(some)) if plain else some:
            _end(tx, claim, ending)


def _is_plain(ended: tuple[Claim, Ending]) -> bool:
    claim, ending = ended
    return ending.state == "completed" and not (claim.recorded or ending.record)


def _end(tx: Transaction, claim: Claim, ending: Ending) -> None:
    run, runtime = claim.run, ending.runtime // MILLISECOND
    delay = None if ending.delay is None else ending.delay // MILLISECOND
    rows = tx.db.execute(
        f"""UPDATE runs NOT INDEXED
        SET state = ?1, cause = coalesce(?2, cause), result = ?3, due = ?4, delay = ?5, ended = ?6,
            attempts = attempts - ?7, runtime = runtime + ?8, failures = coalesce(?9, failures),
            error = iif(?7, error, ?10), settings = iif(?1 = 'completed', NULL, settings)
        WHERE number = ?11 AND state = 'running' AND claims = ?12 RETURNING {RUN}""",
        (
            *(ending.state, ending.cause, ending.result),
            *(None if delay is None else tx.now + delay, delay),
            None if ending.state in ("queued", "waiting") else tx.now,
            *(not ending.counts, runtime),
            None if ending.error is None else with_failure(run, tx.now, ending.error),
            *(ending.error, run.number, claim.serial),
        ),
    ).fetchall()
    if rows:
        tx.changed(rows[0], "running")
    else:  # It was cancelled meanwhile. The time that it took still belongs in its record.
        tx.db.execute("UPDATE runs SET runtime = runtime + ? WHERE id = ?", (runtime, run.id))


def _complete(tx: Transaction, endings: list[tuple[Claim, Ending]]) -> list[tuple[Claim, Ending]]:
    """The commonest ending, without reading the rows back. Return those that were outdated."""
    rows = [
        (claim.run.number, claim.serial, ending.result, ending.runtime // MILLISECOND, tx.now)
        for claim, ending in endings
    ]
    statement = """UPDATE runs NOT INDEXED SET state = 'completed', result = column3,
            runtime = runtime + column4, ended = column5, error = NULL, settings = NULL
        FROM (VALUES ...) WHERE number = column1 AND claims = column2 AND state = 'running'"""
    all_held, outdated, now = in_bulk(tx.db, statement, rows) == len(rows), [], from_ms(tx.now)
    held = "SELECT 1 FROM runs WHERE number = ? AND claims = ? AND +state = 'completed'"
    for (claim, ending), row in zip(endings, rows, strict=True):
        if all_held or tx.db.execute(held, row[:2]).fetchone():
            run = altered(
                claim.run,
                state="completed",
                error=None,
                ended_at=now,
                runtime=claim.run.runtime + MILLISECOND * row[3],
                result=None if ending.result == "null" else json.loads(ending.result),
            )
            tx.runs.append((run, "running"))
        else:
            outdated.append((claim, ending))
    return outdated


def cancel(tx: Transaction, conditions: dict[str, str]) -> list[Run]:
    where = "".join(f" AND {column} = :{column}" for column in conditions)
    cancelled = []
    for state in ("queued", "running", "waiting"):
        rows = tx.db.execute(
            f"""UPDATE runs SET state = 'cancelled', cause = NULL, due = NULL, ended = :now
            WHERE state = :state{where} RETURNING {RUN}""",
            {**conditions, "now": tx.now, "state": state},
        ).fetchall()
        cancelled += [tx.changed(row, state) for row in rows]
    return cancelled


def revive(tx: Transaction, run_id: str, *, group_limit: int, queue_is_full: bool) -> Run:
    if (row := _find(tx, run_id)) is None:
        raise refusal("no_run", run_id)
    run = run_from(row)
    if run.state not in ("failed", "timed_out", "cancelled"):
        raise refusal("not_retriable", run_id, run.state)
    if twin := _live_with_key(tx, run.task, run.dedupe_key):
        return run_from(twin, duplicate=True)
    _check_room(tx, run.group, group_limit, queue_is_full)
    rows = tx.db.execute(
        f"""UPDATE runs SET state = 'queued', cause = NULL, attempts = 0, crashes = 0,
            error = NULL, ended = NULL, archived = 0
        WHERE number = ? AND state = ? RETURNING {RUN}""",
        (run.number, run.state),
    ).fetchall()
    return tx.changed(rows[0], run.state)


def recover(tx: Transaction) -> None:
    """A run found `running` at open was cut off by a crash."""
    for row in tx.db.execute(f"SELECT {RUN} FROM runs WHERE state = 'running'").fetchall():
        run = run_from(row)
        fatal = run.crashes + 1 >= FATAL_CRASHES
        rows = tx.db.execute(
            f"""UPDATE runs SET state = ?, ended = ?, error = ?, failures = ?, cause = 'crashed',
                attempts = attempts - 1, crashes = crashes + 1
            WHERE number = ? AND state = 'running' RETURNING {RUN}""",
            (
                *(("failed", tx.now) if fatal else ("queued", None)),
                CRASHED_FOR_GOOD if fatal else CRASHED,
                *(with_failure(run, tx.now, CRASHED), run.number),
            ),
        ).fetchall()
        tx.changed(rows[0], "running")


def hand_back(tx: Transaction) -> None:
    tx.db.execute(
        "UPDATE runs SET state = 'queued', attempts = attempts - 1 WHERE state = 'running'"
    )


def wake(tx: Transaction, run_id: str) -> None:
    for row in tx.db.execute(
        f"""UPDATE runs SET state = 'queued', cause = NULL
        WHERE id = ? AND +state = 'waiting' RETURNING {RUN}""",
        (run_id,),
    ).fetchall():
        tx.changed(row, "waiting")


def release(tx: Transaction, cause: str) -> None:
    for row in tx.db.execute(
        f"""UPDATE runs INDEXED BY delayed SET due = NULL
        WHERE due IS NOT NULL AND state = 'queued' AND cause = ? RETURNING {RUN}""",
        (cause,),
    ).fetchall():
        tx.changed(row, "queued")


def shorten_delays(tx: Transaction) -> None:
    tx.db.execute(
        "UPDATE runs INDEXED BY delayed SET due = ?1 + delay WHERE due > ?1 AND due > ?1 + delay",
        (tx.now,),
    )


def _ready(tx: Transaction, room: Room) -> list[Queued]:
    """Enough of the queue's head to fill the room, at a cost that its length does not change."""
    select = "SELECT priority, number, task, crashes FROM runs"
    ready = "state = 'queued' AND due IS NULL"
    if room.only is not None:
        rows = tx.db.execute(
            f"{select} WHERE id IN (SELECT value FROM json_each(?)) AND +{ready}",
            (json.dumps(list(room.only)),),
        ).fetchall()
        return [Queued(*row) for row in rows]
    rows = tx.db.execute(f"{select} INDEXED BY recovered WHERE {ready} AND crashes > 0").fetchall()
    for task, lane in room.lanes.items():
        if (wanted := min(room.free, room.free_in_lane.get(lane, room.free))) > 0:
            rows += tx.db.execute(
                f"""{select} INDEXED BY ready WHERE task = ? AND {ready} AND crashes = 0
                ORDER BY priority, number LIMIT ?""",
                (task, wanted),
            ).fetchall()
    return [Queued(*row) for row in rows]


def _find(tx: Transaction, run_id: str) -> tuple[Any, ...] | None:
    row: tuple[Any, ...] | None = tx.db.execute(
        f"SELECT {RUN} FROM runs WHERE id = ?", (run_id,)
    ).fetchone()
    return row


def _live_with_key(tx: Transaction, task: str, key: str | None) -> tuple[Any, ...] | None:
    row: tuple[Any, ...] | None = tx.db.execute(
        f"""SELECT {RUN} FROM runs INDEXED BY one_live_run_per_key
        WHERE task = ? AND dedupe_key = ? AND {LIVE}""",
        (task, key),
    ).fetchone()
    return row


def _duplicate(row: tuple[Any, ...], new: NewRun) -> Run:
    run = run_from(row, duplicate=True)
    if run.task != new.task:
        raise refusal("other_task", new.id, run.task)
    return run


def _check_room(tx: Transaction, group: str | None, limit: int, queue_is_full: bool) -> None:
    if queue_is_full:
        raise refusal("queue_full")
    if group is None:
        return
    live = f"SELECT count(*) FROM runs INDEXED BY by_group WHERE run_group = ? AND {LIVE}"
    if tx.db.execute(live, (group,)).fetchone()[0] >= limit:
        raise refusal("group_full", limit, group)


def _corrections(tx: Transaction, row: tuple[Any, ...]) -> list[str]:
    if not row[-1]:
        return []
    texts = tx.db.execute("SELECT text FROM corrections WHERE run = ? ORDER BY position", (row[0],))
    return [text for (text,) in texts]
