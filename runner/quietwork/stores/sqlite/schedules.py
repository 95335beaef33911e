"""Stored schedules. A slot advances in the transaction that creates its run."""

import sqlite3
from collections.abc import Sequence

from quietwork.core.model import Run, Schedule
from quietwork.core.store import MOST_SCHEDULES, ScheduleChange
from quietwork.stores.rows import SCHEDULE, schedule_from, schedule_row
from quietwork.stores.sqlite import transitions
from quietwork.stores.sqlite.schema import LIVE
from quietwork.stores.sqlite.transitions import Transaction
from quietwork.stores.wording import refusal


def read_all(db: sqlite3.Connection) -> list[Schedule]:
    return [schedule_from(row) for row in db.execute(f"SELECT {SCHEDULE} FROM schedules")]


def change_each(
    tx: Transaction, ids: Sequence[str], change: ScheduleChange, *, queue_room: int, keep: int
) -> list[Run]:
    added: list[Run] = []
    for schedule_id in ids:
        row = tx.db.execute(
            f"""SELECT {SCHEDULE}, EXISTS (SELECT 1 FROM runs INDEXED BY by_schedule
                WHERE schedule = ?1 AND {LIVE}) FROM schedules WHERE id = ?1""",
            (schedule_id,),
        ).fetchone()
        stored = None if row is None else schedule_from(row)
        schedule, runs = change(schedule_id, stored, row is not None and bool(row[-1]))
        if schedule != stored:
            _put(tx, schedule_id, schedule, is_new=stored is None)
        for new in runs:
            if new.state == "queued" and (queue_room := queue_room - 1) < 0:
                new.state, new.cause, new.delay = "skipped", "queue_full", None
            added.append(transitions.insert(tx, new))
        if runs:
            trim(tx, schedule_id, keep)
    return added


def _put(tx: Transaction, schedule_id: str, schedule: Schedule | None, *, is_new: bool) -> None:
    if schedule is None:
        tx.db.execute("DELETE FROM schedules WHERE id = ?", (schedule_id,))
    else:
        # One that is declared in code has no caller to refuse.
        limited, count = is_new and not schedule.declared, "SELECT count(*) FROM schedules"
        if limited and tx.db.execute(count).fetchone()[0] >= MOST_SCHEDULES:
            raise refusal("schedules")
        tx.db.execute(
            f"INSERT OR REPLACE INTO schedules ({SCHEDULE}) VALUES ({', '.join('?' * 13)})",
            schedule_row(schedule),
        )
    tx.schedules.append((schedule_id, schedule))


def trim(tx: Transaction, schedule_id: str, keep: int) -> None:
    tx.db.execute(
        """DELETE FROM runs INDEXED BY by_ordinal WHERE schedule = ?1 AND ended IS NOT NULL
        AND ordinal <= (SELECT max(ordinal) FROM runs WHERE schedule = ?1) - ?2""",
        (schedule_id, keep),
    )
