"""Shows the user a category's best hidden candidates, after checking that they are still safe."""

import sqlite3
from datetime import datetime

from quietwork_workspace.agent import activity_log
from quietwork_workspace.agent.categories import BUILT_IN_NAMES
from quietwork_workspace.notes.review import candidates
from quietwork_workspace.notes.review.edits import EditConflict
from quietwork_workspace.notes.review.safety_checks import HarmfulEdit
from quietwork_workspace.notes.review.submission import is_checked, recheck


def promote_best(db: sqlite3.Connection, now: datetime, category: str, limit: int) -> int:
    """Make up to `limit` hidden candidates pending, and return how many.

    A candidate that would now damage a page is deleted instead.
    """

    def is_safe(candidate_id: int) -> bool:
        try:
            if not is_checked(db, candidate_id):
                recheck(db, candidate_id, BUILT_IN_NAMES)
        except HarmfulEdit as error:
            db.execute("DELETE FROM candidates WHERE id = ?", (candidate_id,))
            activity_log.append(db, now, category, "refused", f"Not proposed: {error}")
            return False
        except EditConflict:
            return False  # Its page has changed, so leave it for the next traversal.
        return True

    return candidates.promote(db, category, limit, is_safe)
