"""Stored schedules. A slot advances in the transaction that creates its run."""

import json
import sqlite3
from collections.abc import Sequence

from quietwork.schedules.model import Schedule
from quietwork.schedules.store import MOST_SCHEDULES, ScheduleChange
from quietwork.stores.database import in_bulk
from quietwork.stores.rows import SCHEDULE, schedule_from, schedule_row
from quietwork.stores.sqlite import adding
from quietwork.stores.sqlite.schema import LIVE
from quietwork.stores.sqlite.transaction import Transaction
from quietwork.stores.wording import refusal


def read_all(db: sqlite3.Connection) -> list[Schedule]:
    return [schedule_from(row) for row in db.execute(f"SELECT {SCHEDULE} FROM schedules")]


def change_each(
    tx: Transaction, ids: Sequence[str], change: ScheduleChange, *, queue_room: int, keep: int
) -> None:
    rows = tx.db.execute(
        f"""SELECT {SCHEDULE}, given,
            EXISTS (SELECT 1 FROM runs INDEXED BY by_schedule WHERE schedule = given AND {LIVE}),
            (SELECT coalesce(max(ordinal), 0) FROM runs WHERE schedule = given)
        FROM (SELECT value AS given FROM json_each(?)) LEFT JOIN schedules ON id = given""",
        (json.dumps(list(ids)),),
    ).fetchall()
    kept, new_runs, crowded, limited = [], [], [], False
    for row in rows:
        schedule_id, busy, ordinal = row[-3:]
        stored = None if row[0] is None else schedule_from(row)
        schedule, runs = change(schedule_id, stored, stored is not None and bool(busy))
        if runs or schedule != stored:
            tx.schedules.append((schedule_id, schedule))
            if schedule is None:
                tx.db.execute("DELETE FROM schedules WHERE id = ?", (schedule_id,))
            else:
                kept.append(schedule_row(schedule))
                # One that is declared in code has no caller to refuse.
                limited |= stored is None and not schedule.declared
        for new in runs:
            if new.state == "queued" and (queue_room := queue_room - 1) < 0:
                new.state, new.cause, new.delay = "skipped", "queue_full", None
            new_runs.append((new, ordinal := ordinal + 1))
        if runs and ordinal > keep:
            crowded.append(schedule_id)
    if limited and tx.db.execute("SELECT count(*) FROM schedules").fetchone()[0] >= MOST_SCHEDULES:
        raise refusal("schedules")
    in_bulk(tx.db, f"INSERT OR REPLACE INTO schedules ({SCHEDULE}) VALUES ...", kept)
    adding.insert(tx, new_runs)
    for schedule_id in crowded:
        trim(tx, schedule_id, keep)


def trim(tx: Transaction, schedule_id: str, keep: int) -> None:
    tx.db.execute(
        """DELETE FROM runs INDEXED BY by_ordinal WHERE schedule = :id AND ended IS NOT NULL
        AND ordinal <= (SELECT max(ordinal) FROM runs WHERE schedule = :id) - :keep""",
        {"id": schedule_id, "keep": keep},
    )
