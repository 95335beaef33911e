"""The re-validation queue: pages whose `derived_from` source has changed since they last agreed.

The pages that `affected_pages` finds also count as queued.
"""

import sqlite3
from dataclasses import dataclass
from datetime import datetime

from quietwork.extension import to_ms
from quietwork_markdown.dialects import Layout
from quietwork_workspace.notes.review.candidates import OPEN

CATEGORY = "revalidation_processing"

_DERIVES = "links.field = 'derived_from' AND links.source != links.reaches"
_QUEUED = """SELECT page, source FROM revalidations
    UNION ALL SELECT page, source FROM echoes JOIN sittings ON sittings.id = sitting"""


@dataclass(frozen=True, slots=True)
class Flag:
    """An entry in the queue, with the source's text before and after its change."""

    id: int
    page: str
    source: str
    before: str
    after: str
    revised: bool
    """True if the page has been saved since the source last changed."""
    interim: str


def on_pages_changed(db: sqlite3.Connection, _: Layout, now: datetime) -> None:
    """Update the queue from the `changes` table. Every link must already be resolved."""
    db.execute(
        f"""INSERT INTO revalidations (page, source, before, page_hash, queued)
        SELECT DISTINCT links.source, changes.file, before,
            iif(links.source IN (SELECT file FROM changes), '', hash), ?
        FROM changes CROSS JOIN links ON reaches = changes.file
        CROSS JOIN files ON files.id = links.source WHERE {_DERIVES} AND before IS NOT NULL
        ON CONFLICT DO UPDATE SET page_hash = excluded.page_hash,
            interim = iif(page_hash = nullif(excluded.page_hash, ''), interim, excluded.before)""",
        (to_ms(now),),
    )
    _close(
        db,
        f"""before = (SELECT text FROM texts WHERE file = revalidations.source) OR NOT EXISTS (
            SELECT 1 FROM links WHERE links.source = page AND reaches = revalidations.source
            AND {_DERIVES})""",
    )


def queue(db: sqlite3.Connection) -> list[tuple[int, str, str]]:
    """Each entry's id and the hashes of its page and source. The most depended-on is first."""
    return db.execute(
        f"""SELECT revalidations.id, derived.hash, origin.hash FROM revalidations
        JOIN files AS derived ON derived.id = page
        JOIN files AS origin ON origin.id = revalidations.source
        ORDER BY (SELECT count(*) FROM links WHERE reaches = page AND {_DERIVES}) DESC,
            (SELECT count(*) FROM links WHERE reaches = page) DESC, revalidations.id"""
    ).fetchall()


def is_queued(db: sqlite3.Connection, file_id: int) -> bool:
    return bool(db.execute(f"SELECT 1 FROM ({_QUEUED}) WHERE page = ?", (file_id,)).fetchone())


def take(db: sqlite3.Connection, entry: int) -> Flag | None:
    """Read an entry for the agent, and record which version of the source it has seen."""
    db.execute(
        "UPDATE revalidations SET seen = (SELECT text FROM texts WHERE file = source) WHERE id = ?",
        (entry,),
    )
    row = db.execute(
        """SELECT revalidations.id, derived.path, origin.path, before, seen,
            derived.hash != page_hash, coalesce(interim, '')
        FROM revalidations JOIN files AS derived ON derived.id = page
        JOIN files AS origin ON origin.id = source
        WHERE revalidations.id = ? AND seen IS NOT NULL""",
        (entry,),
    ).fetchone()
    return row and Flag(*row)


def resolve(db: sqlite3.Connection, page: str, source: str | None = None) -> None:
    """Record that the page agrees with the source as last read. Later changes stay queued."""
    db.execute(
        """UPDATE revalidations SET before = seen, interim = NULL WHERE seen IS NOT NULL
        AND page = (SELECT id FROM files WHERE path = :page)
        AND (:source IS NULL OR source = (SELECT id FROM files WHERE path = :source))""",
        {"page": page, "source": source},
    )
    _close(db, "before = (SELECT text FROM texts WHERE file = revalidations.source)")


def on_decision(db: sqlite3.Connection, candidate_id: int) -> None:
    """Resolve the entry behind a candidate, if the candidate covers the source's whole change.

    A candidate's key starts with its entry's id. It covers the whole change if `all` follows, or if
    a model drafted it.
    """
    for page, source in db.execute(
        """SELECT derived.path, origin.path FROM candidates
        JOIN candidate_pages ON candidate = candidates.id JOIN revalidations ON page = file
        JOIN files AS derived ON derived.id = page JOIN files AS origin ON origin.id = source
        WHERE candidates.id = ? AND key LIKE revalidations.id || iif(drafted, ' %', ' all %')""",
        (candidate_id,),
    ).fetchall():
        resolve(db, page, source)


def on_own_write(db: sqlite3.Connection, page: str, before: str, after: str) -> None:
    """Update a page's hash after an accept or an undo, so that it does not count as a revision."""
    db.execute(
        """UPDATE revalidations SET page_hash = ?
        WHERE page_hash = ? AND page = (SELECT id FROM files WHERE path = ?)""",
        (after, before, page),
    )


def _close(db: sqlite3.Connection, condition: str) -> None:
    db.execute(f"DELETE FROM revalidations WHERE {condition}")
    delete_unqueued(db)


def delete_unqueued(db: sqlite3.Connection) -> None:
    db.execute(
        f"""DELETE FROM findings WHERE category = ? AND (page, target) NOT IN (
            SELECT derived.path, origin.path FROM ({_QUEUED})
            JOIN files AS derived ON derived.id = page
            JOIN files AS origin ON origin.id = source)""",
        (CATEGORY,),
    )
    db.execute(
        f"""DELETE FROM candidates WHERE {OPEN} AND category = ? AND NOT lasting
        AND NOT EXISTS (SELECT 1 FROM candidate_pages
            WHERE candidate = candidates.id AND file IN (SELECT page FROM ({_QUEUED})))""",
        (CATEGORY,),
    )
