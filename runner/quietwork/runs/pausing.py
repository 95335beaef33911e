"""The transitions that pause and resume runs. A paused run keeps its state, and does not start."""

from quietwork.runs.model import PAUSED_ITSELF, PAUSED_WITH_PARENT, UNFINISHED
from quietwork.runs.rows import Row
from quietwork.runs.transitions import Transaction, existing

PAUSE_SWITCH = "paused:"
"""With a task's name after it, the name of the store's switch that pauses that task."""


def set_paused(tx: Transaction, run_id: str, paused: bool, paused_tasks: frozenset[str]) -> Row:
    """A run that has finished may have left children, so those are paused or resumed even then."""
    row = existing(tx, run_id)
    if row["state"] in UNFINISHED and row["paused"] != (value := PAUSED_ITSELF if paused else None):
        row = tx.update(row, {"paused": value})
    if paused or row["task"] not in paused_tasks:
        _set_children_paused(tx, row, paused)
    return row


def follow_task(tx: Transaction, run_id: str, paused: bool) -> None:
    """The run's task was paused or resumed. Its children follow, unless the run is paused too."""
    if (row := tx.get(run_id)) and not row["paused"]:
        _set_children_paused(tx, row, paused)


def _set_children_paused(tx: Transaction, row: Row, paused: bool) -> None:
    if row["children"]:
        changes = {"paused": PAUSED_WITH_PARENT if paused else None}
        tx.update_related([row], "paused_along", UNFINISHED, changes)
