"""Remembers the names of deleted pages, so that the agent does not offer to create them again.

A name is kept for as long as a broken link refers to it.
"""

import sqlite3

from quietwork_markdown.names import fold
from quietwork_markdown.paths import stem_of


def remember(db: sqlite3.Connection, file_id: int) -> None:
    """Store a page's names. Call this before its row is deleted from `files`."""
    query = """SELECT value FROM files, json_each(aliases) WHERE files.id = :id
        UNION SELECT title FROM files WHERE id = :id"""
    names = [name for (name,) in db.execute(query, {"id": file_id})]
    (path,) = db.execute("SELECT path FROM files WHERE id = ?", (file_id,)).fetchone()
    keys = {fold(name) for name in (*names, stem_of(path))}
    db.executemany("INSERT OR IGNORE INTO deletions VALUES (?)", zip(keys))


def delete_unreferenced(db: sqlite3.Connection) -> None:
    """Forget the names that no broken link refers to. Every link must already be resolved."""
    db.execute(
        """DELETE FROM deletions WHERE NOT EXISTS (
            SELECT 1 FROM links INDEXED BY resolved_links
            WHERE links.key = deletions.key AND status IS NOT NULL AND reaches IS NULL)"""
    )


def contains(db: sqlite3.Connection, path: str) -> bool:
    query = "SELECT 1 FROM deletions WHERE key = ?"
    return bool(db.execute(query, (fold(stem_of(path)),)).fetchone())
