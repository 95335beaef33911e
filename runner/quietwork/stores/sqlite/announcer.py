"""Tells the store's listener what each transaction has changed, on the event loop."""

from collections import Counter
from collections.abc import Mapping

from quietwork.runs.model import UNFINISHED, Run
from quietwork.runs.rows import run_of
from quietwork.stores.base import Listener
from quietwork.stores.sqlite.transaction import Transaction
from quietwork.subscriptions import ITEMS_PER_LOOP_TURN

MAX_KNOWN_UNFINISHED = 10_000
# A transaction that changes more keeps rows until the sync, as they take less memory than runs.
MAX_RUNS_KEPT = 2000


class Announcer:
    """It also keeps what can be known about the runs without asking the writer thread."""

    _listener: Listener

    def __init__(self) -> None:
        # The counts are as of the last commit.
        self.depths: Counter[str] = Counter()
        self.queued = 0
        self.blocked: Mapping[tuple[str, str], int] = {}
        self.unfinished: set[str] = set()
        """The ids of some of the runs that were last announced as unfinished."""

    def open(
        self, listener: Listener, depths: Counter[str], blocked: Mapping[tuple[str, str], int]
    ) -> None:
        self._listener, self.depths, self.blocked = listener, depths, blocked
        self.queued = depths.total()
        self.unfinished.clear()

    def committed(self, done: tuple[Transaction, object]) -> bool:
        """Tell the executor of some changes, before any later claim. Return whether more remain."""
        tx, listener = done[0], self._listener
        for run_id, text in tx.corrections:
            listener.run_corrected(run_id, text)
        if tx.blocked is not None:
            self.blocked = tx.blocked
        for task, change in tx.depth_changes.items():
            self.depths[task] += change
            self.queued += change
        tx.corrections, tx.depth_changes = [], {}
        is_large = len(tx.runs) + len(tx.unannounced) > MAX_RUNS_KEPT
        for _ in range(min(len(tx.runs), ITEMS_PER_LOOP_TURN)):
            changed, before = tx.runs.popleft()
            listener.run_committed(run := changed if isinstance(changed, Run) else run_of(changed))
            tx.unannounced.append((changed if is_large else run, before))
        return bool(tx.runs)

    def synced(self, done: tuple[Transaction, object]) -> bool:
        """Announce some of the changes, now that they are synced. Return whether more remain."""
        tx, listener = done[0], self._listener
        for schedule_id, schedule in tx.schedules:
            listener.schedule_changed(schedule_id, schedule)
        if tx.stepped:
            watched, watches_all = listener.watched_run_ids(), listener.watches_all_runs()
            tx.unannounced += [
                (row, "running")
                for row in tx.stepped.values()
                if watches_all or row["id"] in watched
            ]
        tx.schedules, tx.stepped = [], {}
        for _ in range(min(len(tx.unannounced), ITEMS_PER_LOOP_TURN)):
            changed, before = tx.unannounced.popleft()
            run = changed if isinstance(changed, Run) else run_of(changed)
            if run.state not in UNFINISHED:
                self.unfinished.discard(run.id)
            elif len(self.unfinished) < MAX_KNOWN_UNFINISHED:
                self.unfinished.add(run.id)
            listener.run_changed(run, new=before is None)
        return bool(tx.unannounced)
