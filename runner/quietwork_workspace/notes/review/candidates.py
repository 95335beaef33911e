"""Stores and ranks candidates.

A new candidate is hidden from the user, in the stored state `held`. It becomes `pending` when it is
among its category's best and there is capacity to show it.
"""

import json
import sqlite3
import zlib
from collections.abc import Callable, Collection
from dataclasses import dataclass
from datetime import datetime
from itertools import islice

from quietwork import NotFound
from quietwork.extension import from_ms
from quietwork_markdown.dialects import Layout
from quietwork_markdown.spans import Span
from quietwork_workspace.notes import key_values
from quietwork_workspace.notes.index.pages import editable_text
from quietwork_workspace.notes.review import checks
from quietwork_workspace.notes.review.candidate_kinds import kind_of
from quietwork_workspace.notes.review.edits import Change, EditConflict

STATES = ("pending", "accepted", "rejected", "stale")
MAX_NEW_PER_RUN = 20
MAX_PENDING = 100
MAX_HIDDEN = 200
OPEN = "state IN ('held', 'pending', 'stale')"

_CURRENT = checks.is_current("candidates")
_PATH = "coalesce(files.path, candidate_pages.path)"
_PAGES = "candidate_pages LEFT JOIN files ON files.id = file"


@dataclass(frozen=True, slots=True)
class Candidate:
    id: int
    category: str
    state: str
    origin: str
    summary: str
    reason: str
    diff: str
    pages: list[str]
    created_at: datetime
    decided_at: datetime | None
    kind: str


def get(db: sqlite3.Connection, candidate_id: int) -> Candidate:
    row = db.execute(
        """SELECT id, category, state, origin, summary, reason, diff, created, decided, key, score
        FROM candidates WHERE id = ? AND state != 'held'""",
        (candidate_id,),
    ).fetchone()
    if row is None:
        raise NotFound(f"no candidate {candidate_id}. It may have been withdrawn or replaced.")
    # A page that was left out of an accept has no undo data, and is not listed.
    paths = f"""SELECT {_PATH} FROM {_PAGES} WHERE candidate = ?
        AND (? != 'accepted' OR undo IS NOT NULL) ORDER BY candidate_pages.rowid"""
    pages = [path for (path,) in db.execute(paths, (candidate_id, row[2]))]
    number, category, state, origin, summary, reason, diff, created, decided, key, score = row
    return Candidate(
        *(number, category, state, origin, summary, reason, diff),
        *(pages, from_ms(created), from_ms(decided), kind_of(category, key, score).title),
    )


def find(
    db: sqlite3.Connection, *, state: str | None, category: str | None, after: int, limit: int
) -> list[Candidate]:
    rows = db.execute(
        """SELECT id FROM candidates WHERE state != 'held' AND state = coalesce(?, state)
        AND category = coalesce(?, category) AND id > ? ORDER BY id LIMIT ?""",
        (state, category, after, limit),
    ).fetchall()
    return [get(db, candidate_id) for (candidate_id,) in rows]


def count(db: sqlite3.Connection, state: str, category: str | None = None) -> int:
    query = """SELECT count(*) FROM candidates
        WHERE substance != '' AND state = ? AND category = coalesce(?, category)"""
    return int(db.execute(query, (state, category)).fetchone()[0])


def changes_of(db: sqlite3.Connection, candidate_id: int) -> list[Change]:
    rows = db.execute(
        f"""SELECT {_PATH}, file, base, spans, candidate_pages.fields FROM {_PAGES}
        WHERE candidate = ? ORDER BY candidate_pages.rowid""",
        (candidate_id,),
    )
    return [
        Change(
            path,
            file_id,
            None if base is None else zlib.decompress(base).decode(),
            [Span(*span) for span in json.loads(spans)],
            json.loads(fields),
        )
        for path, file_id, base, spans, fields in rows
    ]


def set_changes(db: sqlite3.Connection, candidate_id: int, changes: list[Change]) -> None:
    db.execute("DELETE FROM candidate_pages WHERE candidate = ?", (candidate_id,))
    db.executemany(
        """INSERT INTO candidate_pages (candidate, path, file, base, spans, fields)
        VALUES (?, ?, ?, ?, ?, ?)""",
        [
            (
                *(candidate_id, change.path, change.file),
                None if change.base is None else zlib.compress(change.base.encode(), 1),
                *(json.dumps(change.spans), json.dumps(change.fields)),
            )
            for change in changes
        ],
    )


def rejected_parts(db: sqlite3.Connection, category: str, parts: Collection[str]) -> set[str]:
    """Those of these keys that the user has rejected, alone or as part of a larger candidate."""
    query = """SELECT value FROM candidates, json_each(coalesce(parts, json_array(candidates.key)))
        WHERE state = 'rejected' AND category = ? AND value IN (SELECT value FROM json_each(?))"""
    return {key for (key,) in db.execute(query, (category, json.dumps(list(parts))))}


def free_capacity(db: sqlite3.Connection, category: str) -> int:
    """How many more of the category's candidates one run may show."""
    return max(0, min(MAX_NEW_PER_RUN, MAX_PENDING - count(db, "pending", category)))


def promote(
    db: sqlite3.Connection,
    category: str,
    limit: int = MAX_NEW_PER_RUN,
    is_safe: Callable[[int], bool] = lambda _: True,
) -> int:
    """Make the best hidden candidates pending, as capacity allows. Return how many."""
    rows = db.execute(
        """SELECT id FROM candidates WHERE state = 'held' AND category = ? AND substance != ''
        ORDER BY score DESC, id""",
        (category,),
    ).fetchall()
    best = islice(
        (row for row in rows if is_safe(row[0])), max(0, min(limit, free_capacity(db, category)))
    )
    return db.executemany(
        "UPDATE candidates SET state = 'pending' WHERE id = ?", list(best)
    ).rowcount


def is_outranked(db: sqlite3.Connection, category: str, traversal: int, score: float) -> bool:
    """Whether a new candidate with this score would stay hidden until a later run."""
    query = f"""SELECT count(*) FROM candidates WHERE state = 'held' AND category = :category
        AND NOT lasting AND NOT drafted AND substance != '' AND score >= :score AND {_CURRENT}"""
    parameters = {"category": category, "traversal": traversal, "score": score}
    return bool(db.execute(query, parameters).fetchone()[0] >= MAX_NEW_PER_RUN)


def trim_hidden(db: sqlite3.Connection, category: str, traversal: int) -> None:
    """Delete the worst hidden candidates over the limit. A later traversal finds them again."""
    dropped = db.execute(
        f"""DELETE FROM candidates WHERE id IN (
            SELECT id FROM candidates WHERE state = 'held' AND category = :category AND NOT lasting
            AND NOT drafted AND {_CURRENT} ORDER BY substance = '', score DESC, id
            LIMIT -1 OFFSET :most) RETURNING substance""",
        {"category": category, "traversal": traversal, "most": MAX_HIDDEN},
    ).fetchall()
    if any(substance for (substance,) in dropped):
        set_left_over(db, category, True)


def set_left_over(db: sqlite3.Connection, category: str, has_more: bool) -> None:
    """Record whether checking everything again would give candidates that there was no room for."""
    if has_left_over(db, category) != has_more:
        key_values.put(db, f"left_over {category}", has_more)


def has_left_over(db: sqlite3.Connection, category: str) -> bool:
    return bool(key_values.get(db, f"left_over {category}"))


def next_to_draft(
    db: sqlite3.Connection, category: str, traversal: int, excluded: list[str]
) -> tuple[str, str] | None:
    """The key and brief of the best undrafted candidate that is shown or is about to be."""
    row: tuple[str, str] | None = db.execute(
        f"""SELECT key, brief FROM candidates
        WHERE category = :category AND brief != '' AND NOT drafted
        AND ({_CURRENT} OR lasting) AND key NOT IN (SELECT value FROM json_each(:but))
        AND (state = 'pending' OR id IN (
            SELECT id FROM candidates WHERE state = 'held' AND category = :category
            AND ({_CURRENT} OR lasting) AND (substance != '' OR NOT drafted)
            ORDER BY score DESC, id LIMIT :room))
        ORDER BY score DESC, id LIMIT 1""",
        {
            "category": category,
            "traversal": traversal,
            "room": free_capacity(db, category),
            "but": json.dumps(excluded),
        },
    ).fetchone()
    return row


def mark_drafted(db: sqlite3.Connection, category: str, key: str) -> None:
    statement = "UPDATE candidates SET drafted = 1, checked = NULL WHERE category = ? AND key = ?"
    db.execute(statement, (category, key))


def delete_outdated(db: sqlite3.Connection, category: str, traversal: int) -> None:
    """At a traversal's end, delete the undecided candidates that no check gives, unless lasting."""
    db.execute(
        f"""DELETE FROM candidates
        WHERE category = :category AND {OPEN} AND NOT lasting AND NOT {_CURRENT}""",
        {"category": category, "traversal": traversal},
    )


def mark_stale(db: sqlite3.Connection, candidate_id: int) -> None:
    statement = "UPDATE candidates SET state = 'stale' WHERE id = ? AND state = 'pending'"
    db.execute(statement, (candidate_id,))


def on_pages_changed(db: sqlite3.Connection, layout: Layout, _: datetime) -> None:
    """Mark as stale the pending candidates that no longer apply to a changed or deleted page."""
    rows = db.execute(
        """SELECT DISTINCT id FROM candidates CROSS JOIN candidate_pages ON candidate = id
        WHERE state = 'pending' AND base IS NOT NULL AND (
            file IN (SELECT file FROM changes) OR file NOT IN (SELECT file FROM texts))"""
    ).fetchall()
    for (candidate_id,) in rows:
        for change in changes_of(db, candidate_id):
            text = editable_text(db, change.file)
            try:
                if change.base is not None and (
                    text is None
                    or not change.spans_for(text, properties=layout.dialect == "logseq")
                ):
                    mark_stale(db, candidate_id)
            except EditConflict:
                mark_stale(db, candidate_id)
