"""Taking the head of the queue."""

import json

from quietwork.runs import rules
from quietwork.runs.admission import Queued, Room, admit
from quietwork.runs.claims import Claim
from quietwork.runs.rows import Row
from quietwork.stores.sqlite.transaction import Transaction


def claim(tx: Transaction, room: Room) -> tuple[list[Claim], int | None]:
    soonest = "SELECT min(due) FROM runs INDEXED BY delayed WHERE due IS NOT NULL"
    due: int | None = tx.db.execute(soonest).fetchone()[0]
    if due is not None and due <= tx.now:
        tx.db.execute("UPDATE runs INDEXED BY delayed SET due = NULL WHERE due <= ?", (tx.now,))
        due = tx.db.execute(soonest).fetchone()[0]
    claims = []
    for queued in tx.recall(admit(_ready(tx, room), room)):
        row = rules.start(tx, queued)
        texts = _corrections(tx, row) if row["corrected"] else []
        claims.append(Claim(tx.latest, row["claims"], row["arguments"], row["settings"], texts))
    return claims, due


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


def _corrections(tx: Transaction, row: Row) -> list[str]:
    query = "SELECT text FROM corrections WHERE run = ? ORDER BY position"
    return [text for (text,) in tx.db.execute(query, (row["number"],))]
