"""Putting a run in the queue, within the limits: a new one, or one that is tried again."""

import json
from collections.abc import Sequence

from quietwork.durations import MILLISECOND, from_ms, to_ms
from quietwork.errors import InvalidInput, QuietworkError, StorageError
from quietwork.runs.model import Run, altered
from quietwork.runs.store import NewRun
from quietwork.stores.database import in_bulk
from quietwork.stores.rows import RUN, run_from, run_of_new
from quietwork.stores.sqlite import listing
from quietwork.stores.sqlite.schema import LIVE
from quietwork.stores.sqlite.transaction import Transaction
from quietwork.stores.wording import refusal


class IdTaken(StorageError):
    """Where the id was drawn by chance, trying again draws another."""


def is_plain(new: NewRun) -> bool:
    """Whether nothing but its id and the queue's length can keep it out."""
    return not (new.dedupe_key or new.group or new.parent or new.schedule)


def add_plain(tx: Transaction, runs: Sequence[NewRun]) -> Sequence[Run | QuietworkError]:
    """Each as it is stored, or why it was refused."""
    ids = [new.id for new in runs]
    known = "SELECT 1 FROM json_each(?) CROSS JOIN runs ON runs.id = value"
    if len(set(ids)) == len(ids) > 1 and not tx.db.execute(known, (json.dumps(ids),)).fetchall():
        return insert(tx, [(new, None) for new in runs])
    outcomes: list[Run | QuietworkError] = []
    for new in runs:
        try:
            outcomes.append(_add_unless_known(tx, new, None))
        except InvalidInput as refused:
            outcomes.append(refused)
    return outcomes


def add(tx: Transaction, new: NewRun, *, group_limit: int, queue_is_full: bool) -> Run:
    if new.dedupe_key or new.group or new.parent or queue_is_full:
        if twin := listing.get(tx.db, new.id) or _live_with_key(tx, new.task, new.dedupe_key):
            return _duplicate(twin, new)
        if new.parent is not None and listing.get(tx.db, new.parent) is None:
            raise refusal("no_parent", new.parent)
        _check_room(tx, new.group, group_limit, queue_is_full)
    ordinal = None
    if new.schedule is not None:
        latest = "SELECT coalesce(max(ordinal), 0) + 1 FROM runs WHERE schedule = ?"
        ordinal = tx.db.execute(latest, (new.schedule,)).fetchone()[0]
    return _add_unless_known(tx, new, ordinal)


def _add_unless_known(tx: Transaction, new: NewRun, ordinal: int | None) -> Run:
    try:
        return insert(tx, [(new, ordinal)])[0]
    except IdTaken:
        if twin := listing.get(tx.db, new.id):
            return _duplicate(twin, new)
        raise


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


def revive(tx: Transaction, run_id: str, *, group_limit: int, queue_is_full: bool) -> Run:
    if (run := listing.get(tx.db, run_id)) is None:
        raise refusal("no_run", run_id)
    if run.state not in ("failed", "timed_out", "cancelled"):
        raise refusal("not_retriable", run_id, run.state)
    if twin := _live_with_key(tx, run.task, run.dedupe_key):
        return altered(twin, duplicate=True)
    _check_room(tx, run.group, group_limit, queue_is_full)
    rows = tx.db.execute(
        f"""UPDATE runs SET state = 'queued', cause = NULL, attempts = 0, crashes = 0,
            error = NULL, ended = NULL, archived = 0
        WHERE number = ? AND state = ? RETURNING {RUN}""",
        (run.number, run.state),
    ).fetchall()
    return tx.changed(rows[0], run.state)


def _live_with_key(tx: Transaction, task: str, key: str | None) -> Run | None:
    row = tx.db.execute(
        f"""SELECT {RUN} FROM runs INDEXED BY one_live_run_per_key
        WHERE task = ? AND dedupe_key = ? AND {LIVE}""",
        (task, key),
    ).fetchone()
    return None if row is None else run_from(row)


def _duplicate(run: Run, new: NewRun) -> Run:
    if run.task != new.task:
        raise refusal("other_task", new.id, run.task)
    return altered(run, duplicate=True)


def _check_room(tx: Transaction, group: str | None, limit: int, queue_is_full: bool) -> None:
    if queue_is_full:
        raise refusal("queue_full")
    if group is None:
        return
    live = f"SELECT count(*) FROM runs INDEXED BY by_group WHERE run_group = ? AND {LIVE}"
    if tx.db.execute(live, (group,)).fetchone()[0] >= limit:
        raise refusal("group_full", limit, group)
