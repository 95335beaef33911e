"""Works out which kinds of change the user keeps rejecting, so that they are no longer offered.

Lessons are computed from the stored decisions, so undoing a decision also updates them.
"""

import sqlite3
from collections import defaultdict
from typing import NamedTuple

from quietwork import NotFound
from quietwork_workspace.notes.review.candidate_kinds import kind_of

MIN_REJECTIONS = 3
REJECTIONS_PER_ACCEPT = 3
# How many of a kind's latest decisions count. It equals the number that one run may show.
DECISIONS_COUNTED = 20

_DECISIONS_READ = 1000


class Lesson(NamedTuple):
    id: int
    """The id of the first rejected candidate that the lesson is based on."""
    category: str
    behaviour: str
    rejected: int
    decided: int

    @property
    def text(self) -> str:
        return (
            f"No longer offered: {self.behaviour}."
            f" You rejected {self.rejected} of the last {self.decided}."
        )


def learned(db: sqlite3.Connection, category: str | None = None) -> list[Lesson]:
    if category is None:
        names = db.execute("SELECT DISTINCT category FROM candidates WHERE state = 'rejected'")
        return sorted(lesson for (name,) in names.fetchall() for lesson in learned(db, name))
    count = "SELECT count(*) FROM candidates WHERE state = 'rejected' AND category = ?"
    if db.execute(count, (category,)).fetchone()[0] < MIN_REJECTIONS:
        return []
    lessons = []
    for behaviour, decisions in _decisions(db, category, _DECISIONS_READ).items():
        latest = [rejected for _, rejected in decisions[:DECISIONS_COUNTED]]
        rejections, accepts = latest.count(True), latest.count(False)
        if rejections >= MIN_REJECTIONS and rejections > REJECTIONS_PER_ACCEPT * accepts:
            first = min(number for number, rejected in decisions if rejected)
            lessons.append(Lesson(first, category, behaviour, rejections, len(latest)))
    return sorted(lessons)


def _decisions(
    db: sqlite3.Connection, category: str, limit: int
) -> dict[str, list[tuple[int, bool]]]:
    """For each behaviour, its decisions as (candidate id, was rejected), latest first."""
    decisions = defaultdict(list)
    for number, key, score, state in db.execute(
        """SELECT id, key, score, state FROM candidates
        WHERE state IN ('accepted', 'rejected') AND category = ? AND NOT forgotten
        ORDER BY decided DESC, id DESC LIMIT ?""",
        (category, limit),
    ):
        if behaviour := kind_of(category, key, score).behaviour:
            decisions[behaviour].append((number, state == "rejected"))
    return decisions


def rules_out(db: sqlite3.Connection, category: str, key: str, score: float) -> bool:
    behaviour = kind_of(category, key, score).behaviour
    return bool(behaviour) and any(
        lesson.behaviour == behaviour for lesson in learned(db, category)
    )


def forget(db: sqlite3.Connection, lesson_id: int) -> Lesson:
    """Stop counting the decisions behind a lesson. The rejected candidates stay rejected."""
    lesson = next((lesson for lesson in learned(db) if lesson.id == lesson_id), None)
    if lesson is None:
        raise NotFound(f"no lesson {lesson_id}. It may have been forgotten already.")
    decisions = _decisions(db, lesson.category, -1)[lesson.behaviour]
    db.executemany("UPDATE candidates SET forgotten = 1 WHERE id = ?", [d[:1] for d in decisions])
    return lesson


def decided_pages(db: sqlite3.Connection, category: str, key: str) -> set[str]:
    """The current paths of the pages on which the user has already decided whether to link a name.

    `key` is "name NAME|TARGET". A stored key with no NAME covers every name of that target.
    """
    if kind_of(category, key, 0).title != "Missing links":
        return set()
    rows = db.execute(
        """SELECT files.path FROM candidates CROSS JOIN candidate_pages ON candidate = candidates.id
        JOIN files ON files.id = file
        WHERE state IN ('accepted', 'rejected') AND category = ?
        AND key IN (?, 'name |' || ?)""",
        (category, key, key.partition("|")[2]),
    )
    return {path for (path,) in rows}
