"""A run's state transitions, for every store: which state follows which, and what is refused.

Each transition is a *rule*: a function that reads and writes only through its transaction, and
raises, if at all, before it writes. A store applies a rule atomically, and may call it more than
once, on any thread.
"""

import copy
import json
from collections.abc import Sequence
from dataclasses import astuple, replace
from typing import Literal, Protocol, TypeAlias

from quietwork.durations import MILLISECOND, from_ms, to_ms
from quietwork.errors import InvalidInput, LimitReached, NotFound, pluralize
from quietwork.runs.claims import Ending, Record, StepWrite, StoredStep
from quietwork.runs.model import (
    FOLLOWS,
    INCOMPATIBLE,
    PAUSED_WITH_PARENT,
    UNFINISHED,
    NewRun,
    State,
)
from quietwork.runs.rate_limits import Rate
from quietwork.runs.rows import Row

MAX_QUEUED = 100_000
MAX_FAILURES = 50
MAX_CORRECTIONS = 1000
FATAL_CRASHES = 3

Counted: TypeAlias = Literal["queued", "unfinished_in_group", "corrections_of_run", "schedules"]
Relation: TypeAlias = Literal["offspring", "unhandled", "failed", "follower", "paused_along"]
"""`offspring` are the runs that a run has spawned, at any depth. `unhandled` leaves out a child
whose failure its parent recovered from, with its own offspring. `failed` also leaves out those that
did not fail, time out or end with their parent. `paused_along` leaves out a child that was paused
itself, with its own offspring."""

_RETRIABLE: tuple[State, ...] = ("failed", "timed_out", "cancelled")
_RETRIED: Row = {"state": "queued", "attempts": 0, "crashes": 0, "archived": 0}
_RETRIED |= dict.fromkeys(
    ("cause", "error", "ended", "forgiven", "follower", "awaiting", "excused", "paused", "expects")
)

WOKEN: Row = {"state": "queued", "cause": None, "due": None, "expects": None}
"""The changes that end a run's `waiting`."""


class Transaction(Protocol):
    """A row that a write returns is complete only after the commit: a new one has no number yet."""

    now: int
    blank: Row
    """An empty row, with the store's own columns too. A row that has to grow costs twice as much.
    """

    def get(self, run_id: str) -> Row | None: ...

    def unfinished_with_key(self, task: str, key: str) -> Row | None: ...

    def has(self, count: int, what: Counted, name: str = "") -> bool:
        """Whether there are at least so many."""

    def insert(self, row: Row) -> Row: ...

    def update(self, row: Row, changes: Row, *, quietly: bool = False) -> Row:
        """With `quietly`, watchers are not told of the change."""

    def count_step(self, row: Row, changes: Row, *, quietly: bool = False) -> None:
        """As `update`, for changes that matter only to those who are watching a running run."""

    def update_all(
        self, states: Sequence[State], match: Row, changes: Row, *, delayed: bool = False
    ) -> list[Row]:
        """Change the unfinished runs that match, without reading them first."""

    def update_related(
        self, rows: list[Row], tie: Relation, states: Sequence[State], changes: Row
    ) -> None:
        """Change the runs that are related to these rows, without reading them first."""

    def append(self, row: Row, record: Record) -> None:
        """Store the record's log entries and sections."""

    def add_correction(self, row: Row, text: str) -> None: ...

    def add_step(self, row: Row, step: StoredStep, position: int) -> None:
        """An event at position 0 replaces all the run's earlier events."""

    def note_start(self, task: str, rate: Rate) -> None: ...

    def forget_start(self, task: str, at: int) -> None: ...


def add(tx: Transaction, new: NewRun, group_limit: int) -> tuple[Row, bool]:
    """Store a run. Return it, and whether it existed already, by its id or its dedupe key."""
    if same := tx.get(new.id):
        if same["task"] != new.task:
            raise InvalidInput(f'id: "{new.id}" belongs to a run of "{same["task"]}"')
        return same, True
    duplicate_of = tx.unfinished_with_key(new.task, new.dedupe_key) if new.dedupe_key else None
    if duplicate_of and not new.replaces:
        return duplicate_of, True
    # A duplicate that waits for a retry has steps for the old arguments, so it is cancelled.
    is_stale = (
        duplicate_of
        and duplicate_of["steps"]
        and (duplicate_of["state"], duplicate_of["cause"]) == ("queued", "retry")
    )
    if duplicate_of and (never_started := _replaceable(tx, duplicate_of)):
        changes: Row = {"arguments": new.arguments, "settings": new.settings, "title": new.title}
        changes["version"] = new.version
        if never_started["claims"]:
            # An earlier attempt may still finish a step, with the old arguments.
            changes |= {"claims": never_started["claims"] + 1, "events": None}
            # Its attempts and its delay were for the old arguments.
            changes |= _RETRIED | {key: never_started[key] for key in ("follower", "paused")}
            changes["due"] = None
            changes |= _delayed(tx, new.delay // MILLISECOND) if new.delay else {}
        replaced = tx.update(never_started, changes)
        if is_stale:
            cancel(tx, {"id": duplicate_of["id"]}, "replaced")
        return replaced, True
    if new.parent is not None and tx.get(new.parent) is None:
        raise InvalidInput(f'parent: no run "{new.parent}".')
    _check_limits(tx, new.task, new.group, group_limit)
    if duplicate_of and is_stale:
        cancel(tx, {"id": duplicate_of["id"]}, "replaced")
    elif duplicate_of:
        tx.update(duplicate_of, {"follower": new.id}, quietly=True)
        new = replace(new, cause=FOLLOWS)
    return create(tx, new), False


def create(tx: Transaction, new: NewRun) -> Row:
    row = tx.blank.copy()
    row["id"], row["task"], row["title"] = new.id, new.task, new.title
    row["state"], row["reason"], row["cause"] = new.state, new.reason, new.cause
    row["priority"], row["run_group"], row["parent"] = new.priority, new.group, new.parent
    row["dedupe_key"], row["arguments"] = new.dedupe_key, new.arguments
    row["settings"], row["missed"], row["created"] = new.settings, new.missed, tx.now
    if new.schedule is not None:
        row["schedule"], row["slot"] = new.schedule, to_ms(new.slot)
    if new.spawned:
        row["spawned"], row["paused"] = 1, new.paused
    if new.version != 1:
        row["version"] = new.version
    if new.labels:
        row["labels"] = json.dumps(new.labels, ensure_ascii=False)
    if new.state != "queued":
        row["ended"] = tx.now
    elif new.delay is not None:
        row |= _delayed(tx, new.delay // MILLISECOND)
    return tx.insert(row)


def start(tx: Transaction, row: Row, rate: Rate | None) -> Row:
    if rate is not None:
        tx.note_start(row["task"], rate)
    changes = {"state": "running", "started": tx.now}
    changes["attempts"], changes["claims"] = row["attempts"] + 1, row["claims"] + 1
    if row["due"] is not None:
        changes["due"] = None
    if row["cause"] in ("retry", "step_retry", "crashed", "deferred"):
        changes["cause"] = None
    return tx.update(row, changes)


def record(tx: Transaction, run_id: str, serial: int, added: Record) -> None:
    if (row := tx.get(run_id)) and row["claims"] == serial:
        tx.update(row, _append_report(tx, row, added), quietly=row["state"] != "running")


def add_step(tx: Transaction, write: StepWrite, group_limit: int) -> bool:
    """Store a step, and return whether the claim is still valid.

    A step is kept even if the run was cancelled meanwhile, as a retry need not do it again. A child
    is stored with the step that names it, and only while its parent is running.
    """
    claim, step, child, handled, is_progress = write
    if (row := tx.get(claim.run.id)) is None or row["claims"] != claim.serial:
        return False
    # Most steps follow neither a crash nor a failed attempt, and so have no count to reset.
    is_news = is_progress and (row["crashes"] or row["attempts"] > 1)
    progress = _progress_changes(row, step) if is_news else {}
    if child is None:
        if handled:
            _mark_handled(tx, handled, 1)
        tx.count_step(row, _append_step(tx, row, step) | progress, quietly=step.is_event)
    elif row["state"] != "running":
        return False
    elif not add(tx, _paused_along(child, row), group_limit)[1]:
        progress["children"] = (row["children"] or 0) + 1
        tx.count_step(row, _append_step(tx, row, step) | progress)
    return True


def end(tx: Transaction, run_id: str, serial: int, ending: Ending) -> None:
    if (row := tx.get(run_id)) is None or row["claims"] != serial:
        return
    report = ending.record
    if row["sent"] and ending.state not in UNFINISHED:
        report = _with_unread_messages(tx, row, report)
    changes = {} if report is None else _append_report(tx, row, report)
    for event in ending.events:
        changes |= _append_step(tx, row | changes, event)
    _mark_handled(tx, ending.unhandled, None)
    if ending.never_started:
        tx.forget_start(row["task"], row["started"])
    changes["runtime"] = row["runtime"] + ending.runtime_ms
    if row["state"] != "running":  # Cancelled meanwhile. What it did still belongs in its record.
        tx.update(row, changes, quietly=True)
        return
    if ending.crashed:
        crash(tx, tx.update(row, changes, quietly=True))
        return
    changes["state"], changes["result"] = ending.state, ending.result
    if ending.state not in UNFINISHED:
        changes["ended"] = tx.now
    if ending.state == "completed":
        changes["settings"] = None
    if ending.cause == INCOMPATIBLE:
        changes["error"], ending = ending.error, replace(ending, error=None)
    if ending.counts:
        changes["error"] = ending.error
    else:
        changes["attempts"] = row["attempts"] - 1
    if ending.error is not None:
        changes["failures"] = _with_failure(tx, row, ending.error)
    if ending.cause is not None:
        changes["cause"] = ending.cause
    if ending.in_background and not ending.never_started:
        changes["background"] = 1
    if ending.delay is not None:
        changes |= _delayed(tx, ending.delay // MILLISECOND)
    if ending.expects is not None:
        is_up_to_date = (row["sent"] or 0) <= ending.messages_seen
        changes |= {"expects": ending.expects} if is_up_to_date else WOKEN
    elif row["expects"] or "expects" in changes:
        changes["expects"] = None
    _conclude(tx, row, changes)
    if row["children"] and ending.cause == "retry":  # Or it would meet the same failure again.
        delay = _delayed(tx, changes["delay"]) if changes["delay"] else {}
        paused = {"paused": row["paused"] and PAUSED_WITH_PARENT}
        tx.update_related([row], "failed", _RETRIABLE, _RETRIED | delay | paused)


def crash(tx: Transaction, row: Row) -> None:
    """The run is `running`, and its process is gone. That costs it no attempt."""
    error = "ExecutionFailed: the process ended during this attempt"
    changes: Row = {"state": "queued", "cause": "crashed", "error": error}
    changes["attempts"], changes["crashes"] = row["attempts"] - 1, row["crashes"] + 1
    changes["failures"], changes["expects"] = _with_failure(tx, row, error), None
    if changes["crashes"] >= FATAL_CRASHES:
        error = f"ExecutionFailed: the process ended {FATAL_CRASHES} times while this ran"
        changes |= {"state": "failed", "error": error, "ended": tx.now}
    _conclude(tx, row, changes)


def cancel(tx: Transaction, match: Row, cause: str | None = None) -> list[Row]:
    rows = tx.update_all(UNFINISHED, match, _cancelled(tx, cause))
    tx.update_related(rows, "offspring", UNFINISHED, _cancelled(tx, "parent"))
    _release_followers(tx, rows)
    return rows


def retry_run(
    tx: Transaction, run_id: str, group_limit: int, new: Row | None = None
) -> tuple[Row, bool]:
    """Queue a run with fresh attempts, unless an unfinished run has its dedupe key.

    `new` has new `arguments` and their `version`, which any run may get unless it is running.
    """
    row = existing(tx, run_id)
    if row["state"] == "running" and new:
        raise InvalidInput(f'the run "{run_id}" is running. Pause or cancel it first.')
    if not (new or row["state"] in _RETRIABLE or row["cause"] == INCOMPATIBLE):
        raise InvalidInput(
            f'the run "{run_id}" is {row["state"]}.'
            " Only one that failed, timed out or was cancelled can be retried."
        )
    # An attempt that was cancelled may still finish a step, which was for the old arguments.
    new = new | {"claims": row["claims"] + 1, "result": None} if new else {}
    if row["state"] in UNFINISHED:
        kept = {"follower": row["follower"], "paused": row["paused"], "due": None}
        kept["cause"] = FOLLOWS if row["cause"] == FOLLOWS else None
        return tx.update(row, _RETRIED | kept | new), False
    if row["dedupe_key"] and (
        duplicate_of := tx.unfinished_with_key(row["task"], row["dedupe_key"])
    ):
        return duplicate_of, True
    _check_limits(tx, row["task"], row["run_group"], group_limit)
    revived = tx.update(row, _RETRIED | new)
    if row["children"]:  # Or it would meet the same failure again.
        tx.update_related([row], "unhandled", _RETRIABLE, _RETRIED)
    return revived, False


def existing(tx: Transaction, run_id: str) -> Row:
    if (row := tx.get(run_id)) is None:
        raise NotFound(f'no run "{run_id}".')
    return row


def wake(tx: Transaction, run_id: str) -> None:
    tx.update_all(["waiting"], {"id": run_id}, WOKEN)


def release(tx: Transaction, cause: str) -> None:
    """Make the runs that were delayed for this cause due now."""
    tx.update_all(["queued"], {"cause": cause}, {"due": None}, delayed=True)


def correct(tx: Transaction, run_id: str, text: str) -> Row | None:
    if (row := tx.get(run_id)) and row["state"] in UNFINISHED:
        if tx.has(MAX_CORRECTIONS, "corrections_of_run", run_id):
            raise LimitReached(f"a run takes at most {MAX_CORRECTIONS:,} corrections")
        tx.add_correction(row, text)
    return row


def _replaceable(tx: Transaction, duplicate_of: Row) -> Row | None:
    """The queued run whose arguments may be replaced. New ones would not fit stored steps."""
    if duplicate_of["state"] == "queued" and not duplicate_of["steps"]:
        return _follower_of(tx, duplicate_of) or duplicate_of
    return _follower_of(tx, duplicate_of)


def _follower_of(tx: Transaction, row: Row) -> Row | None:
    follower = tx.get(row["follower"]) if row["follower"] else None
    return follower if follower and follower["state"] == "queued" else None


def _conclude(tx: Transaction, row: Row, changes: Row) -> None:
    """The attempt is over."""
    if row["awaiting"] or "awaiting" in changes:
        changes["awaiting"] = None
    tx.update(row, changes)
    if row["children"] and changes["state"] in _RETRIABLE:
        tx.update_related([row], "offspring", UNFINISHED, _cancelled(tx, "parent"))
    if row["follower"] and changes["state"] not in UNFINISHED:
        _release_followers(tx, [row])


def _release_followers(tx: Transaction, rows: list[Row]) -> None:
    tx.update_related(rows, "follower", ["queued"], {"state": "queued", "cause": None})


def _cancelled(tx: Transaction, cause: str | None) -> Row:
    return {"state": "cancelled", "cause": cause, "due": None, "ended": tx.now}


def _append_step(tx: Transaction, row: Row, step: StoredStep) -> Row:
    counter = "events" if step.is_event else "steps"
    tx.add_step(row, step, position := row[counter] or 0)
    if step.kind in ("receive", "returned"):
        received = (row["received"] or 0) + (1 if step.kind == "receive" else -1)
        return {counter: position + 1, "received": received}
    return {counter: position + 1}


def _paused_along(child: NewRun, parent: Row) -> NewRun:
    return replace(child, paused=PAUSED_WITH_PARENT) if parent["paused"] else child


def _with_unread_messages(tx: Transaction, row: Row, report: Record | None) -> Record | None:
    """The report, with a log entry if the run ends without having received all its messages."""
    if not (unread := row["sent"] - (row["received"] or 0)):
        return report
    log = copy.copy((report := report or Record()).log)
    log.append((from_ms(tx.now), f"The run ended with {pluralize(unread, 'unread message')}."))
    return replace(report, log=log)


def _progress_changes(row: Row, step: StoredStep) -> Row:
    changes = _reset_crashes(row)
    if (
        step.kind == "step"
        and row["state"] == "running"
        and row["attempts"] > 1 + (row["excused"] or 0)
    ):
        changes["excused"] = row["attempts"] - 1
    return changes


def _mark_handled(tx: Transaction, children: Sequence[str], handled: int | None) -> None:
    for child in children:
        if row := tx.get(child):
            tx.update(row, {"handled": handled}, quietly=True)


def _reset_crashes(row: Row) -> Row:
    """A run that makes progress is not what crashes the app, so its count of crashes restarts."""
    if not row["crashes"] or row["state"] != "running":
        return {}
    return {"crashes": 0, "forgiven": (row["forgiven"] or 0) + row["crashes"]}


def _check_limits(tx: Transaction, task: str, group: str | None, limit: int) -> None:
    if tx.has(MAX_QUEUED, "queued", task):
        raise LimitReached(f'the limit of {MAX_QUEUED:,} queued runs is reached for "{task}"')
    if group is not None and tx.has(limit, "unfinished_in_group", group):
        raise LimitReached(
            f'group: the limit of {limit} unfinished runs is reached in "{group}".'
            " Wait for one to finish, or cancel one."
        )


def _delayed(tx: Transaction, delay: int) -> Row:
    return {"delay": delay, "due": tx.now + delay}


def _with_failure(tx: Transaction, row: Row, error: str) -> str:
    failures = [*json.loads(row["failures"] or "[]"), (row["attempts"], tx.now, error)]
    return json.dumps(failures[-MAX_FAILURES:])


def _append_report(tx: Transaction, row: Row, added: Record) -> Row:
    tx.append(row, added)
    changes = {"log_length": row["log_length"] + len(added.log)}
    for total in ("messages", "tool_calls", "tokens"):
        changes[total] = row[total] + getattr(added, total)
    if added.sections:
        names = [*json.loads(row["sections"] or "[]"), *added.sections]
        changes["sections"] = json.dumps([*dict.fromkeys(names)])
    if added.progress is not None:
        changes["progress"] = json.dumps(astuple(added.progress))
    if added.awaiting is not None:
        changes["awaiting"] = added.awaiting or None
    if added.expects is not None:
        changes["expects"] = added.expects or None
    if added.caught_up:
        changes |= _reset_crashes(row)
    return changes
