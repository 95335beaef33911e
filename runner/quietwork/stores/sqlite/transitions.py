"""The changes to a stored run's state. Each statement names the state that it expects."""

import json
from collections.abc import Sequence
from itertools import groupby
from typing import Any

from quietwork.durations import MILLISECOND, from_ms
from quietwork.runs.admission import Queued, admit
from quietwork.runs.model import Run, altered
from quietwork.runs.store import FATAL_CRASHES, Claim, Ending, Room
from quietwork.stores.database import in_bulk
from quietwork.stores.rows import RUN, run_from, with_failure
from quietwork.stores.sqlite.transaction import Transaction
from quietwork.stores.wording import CRASHED, CRASHED_FOR_GOOD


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
        SET state = :state, cause = coalesce(:cause, cause), result = :result, due = :due,
            delay = :delay, ended = :ended, attempts = attempts - :uncounted,
            runtime = runtime + :runtime, failures = coalesce(:failures, failures),
            error = iif(:uncounted, error, :error),
            settings = iif(:state = 'completed', NULL, settings)
        WHERE number = :number AND state = 'running' AND claims = :claims RETURNING {RUN}""",
        {
            "state": ending.state,
            "cause": ending.cause,
            "result": ending.result,
            "due": None if delay is None else tx.now + delay,
            "delay": delay,
            "ended": None if ending.state in ("queued", "waiting") else tx.now,
            "uncounted": not ending.counts,
            "runtime": runtime,
            "failures": None if ending.error is None else with_failure(run, tx.now, ending.error),
            "error": ending.error,
            "number": run.number,
            "claims": claim.serial,
        },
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
        """UPDATE runs INDEXED BY delayed SET due = :now + delay
        WHERE due > :now AND due > :now + delay""",
        {"now": tx.now},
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


def _corrections(tx: Transaction, row: tuple[Any, ...]) -> list[str]:
    if not row[-1]:
        return []
    texts = tx.db.execute("SELECT text FROM corrections WHERE run = ? ORDER BY position", (row[0],))
    return [text for (text,) in texts]
