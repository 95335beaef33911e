"""Marks: what has changed in the index, and at which revision.

A category's traversal takes the marks that are newer than its last completed one, and repeats only
the checks that they can affect. A mark is a kind and a key:

    page PATH       its text has changed
    backlinks PATH  another file has begun or ceased to link to it
    anchors PATH    its headings have changed, or the broken links to them, or where their text is
    target KEY      a file has begun or ceased to have a broken link with this key, or the text
                    of the deleted page with this key has turned up
    fields          some page's front matter has changed
    names           a file has come, gone or moved, or has another title, alias or role
"""

import json
import sqlite3
from collections import defaultdict
from collections.abc import Iterable

from quietwork_workspace.notes import key_values

# With more marks than this, a traversal checks everything.
MAX_MARKS = 5000

_OF_LINKS = """SELECT DISTINCT status = 'broken_link', status = 'broken_anchor', key, path, fragment
    FROM links INDEXED BY links_by_source LEFT JOIN files ON files.id = reaches WHERE source = ?"""


def add(db: sqlite3.Connection, marks: Iterable[tuple[str, str]]) -> None:
    """Each gets the next revision, so the caller must raise the revision in this transaction."""
    revision = key_values.get(db, "revision", 0) + 1
    rows = ((kind, key, revision) for kind, key in marks)
    db.executemany("INSERT OR REPLACE INTO marks VALUES (?, ?, ?)", rows)


def remember_links(db: sqlite3.Connection, file_id: int) -> None:
    """Call this before a saved file's links are replaced, for `add_for_links` to compare."""
    db.execute(
        """INSERT INTO touched VALUES (?, ?)
        ON CONFLICT DO UPDATE SET links_before = coalesce(links_before, excluded.links_before)""",
        (file_id, json.dumps([*_marks_of_links(db, file_id)])),
    )


def add_for_links(db: sqlite3.Connection, file_id: int, links_before: str) -> None:
    """Mark what the file's links now reach and did not, and the reverse. They must be resolved."""
    before = {tuple(mark) for mark in json.loads(links_before)}
    if changed := before ^ _marks_of_links(db, file_id):
        add(db, (mark[:2] for mark in changed))
        key_values.bump(db, "revision")


def since(db: sqlite3.Connection, revision: int) -> dict[str, list[str]] | None:
    """The keys of each kind that were marked after this revision, or None if anything may have."""
    query = "SELECT kind, key FROM marks INDEXED BY marks_by_revision WHERE revision > ? LIMIT ?"
    keys = defaultdict[str, list[str]](list)
    for kind, key in (rows := db.execute(query, (revision, MAX_MARKS)).fetchall()):
        keys[kind].append(key)
    return None if not revision or "names" in keys or len(rows) == MAX_MARKS else keys


def forget_up_to(db: sqlite3.Connection, revision: int) -> None:
    """A traversal that still asks for older marks is then told that anything may have changed."""
    if db.execute("DELETE FROM marks WHERE revision <= ?", (revision,)).rowcount:
        db.execute("INSERT OR IGNORE INTO marks VALUES ('names', '', ?)", (revision,))


def _marks_of_links(db: sqlite3.Connection, file_id: int) -> set[tuple[str, str, str]]:
    marks = set()
    for is_broken, has_broken_anchor, key, path, fragment in db.execute(_OF_LINKS, (file_id,)):
        if is_broken:
            marks.add(("target", key, ""))
        elif path is not None:
            marks.add(("backlinks", path, ""))
        if has_broken_anchor and path is not None:
            marks.add(("anchors", path, fragment))
    return marks
