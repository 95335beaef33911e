"""The names of pages that the author has deleted, for as long as links still ask for them."""

import sqlite3

from quietwork_markdown.names import fold
from quietwork_markdown.paths import stem_of


def remember(db: sqlite3.Connection, file_id: int) -> None:
    """Before its row goes."""
    query = """SELECT value FROM files, json_each(aliases) WHERE files.id = :id
        UNION SELECT title FROM files WHERE id = :id"""
    names = [name for (name,) in db.execute(query, {"id": file_id})]
    (path,) = db.execute("SELECT path FROM files WHERE id = ?", (file_id,)).fetchone()
    keys = {fold(name) for name in (*names, stem_of(path))}
    db.executemany("INSERT OR IGNORE INTO deletions VALUES (?)", zip(keys))


def delete_unreferenced(db: sqlite3.Connection) -> None:
    """Every link must be resolved."""
    db.execute(
        """DELETE FROM deletions WHERE NOT EXISTS (
            SELECT 1 FROM links INDEXED BY resolved_links
            WHERE links.key = deletions.key AND status IS NOT NULL AND reaches IS NULL)"""
    )


def contains(db: sqlite3.Connection, path: str) -> bool:
    query = "SELECT 1 FROM deletions WHERE key = ?"
    return bool(db.execute(query, (fold(stem_of(path)),)).fetchone())
