"""Keeps a finding dismissed when its line moves, its page is renamed, or a count in it changes."""

import re
import sqlite3
from functools import cache

from quietwork_workspace.notes import key_values

# A quoted number comes from the notes, as in a heading. Any other is a count, and is ignored.
_QUOTED_OR_WORD = re.compile(r'"[^"]*"|\d[\d,.]*|[^\W\d]+')
_SINGULAR = {"are": "is", "have": "has", "were": "was", "do": "does"}
_COLUMNS = "id, kind, page, target, message, detail"


def carry_over(db: sqlite3.Connection, category: str, traversal: int) -> None:
    """Copy dismissals from findings that this traversal did not repeat to their replacements."""

    @cache
    def current_path(path: str) -> str:
        query = """SELECT path FROM renames JOIN files ON id = file WHERE old_path = :path
            AND NOT EXISTS (SELECT 1 FROM files WHERE path = :path)"""
        return str((db.execute(query, {"path": path}).fetchone() or [path])[0])

    def signature(kind: str, page: str, target: str, message: str, detail: str) -> tuple[str, ...]:
        if kind == "duplicate" and target:  # Either page may be reported first.
            return kind, *sorted((current_path(page), current_path(target)))
        words = (
            current_path(word[1:-1]) if word[0] == '"' else _without_number(word)
            for word in _QUOTED_OR_WORD.findall(message)
        )
        return kind, current_path(page), current_path(target), detail, *words

    select = f"SELECT {_COLUMNS} FROM findings WHERE category = ? AND"
    gone = db.execute(f"{select} traversal < ? AND dismissed", (category, traversal)).fetchall()
    if gone:
        exact, signatures = {row[1:] for row in gone}, {signature(*row[1:]) for row in gone}
        # A finding that existed alongside the dismissed one is a different finding, however
        # similar.
        known, kinds = key_values.get(db, f"last_finding {category}", 0), {row[1] for row in gone}
        successors = [
            row[:1]
            for row in db.execute(f"{select} traversal = ?", (category, traversal))
            if row[1:] in exact
            or (row[0] > known and row[1] in kinds and signature(*row[1:]) in signatures)
        ]
        db.executemany("UPDATE findings SET dismissed = 1 WHERE id = ?", successors)
    (last,) = db.execute("SELECT coalesce(max(id), 0) FROM findings").fetchone()
    key_values.put(db, f"last_finding {category}", last)


def _without_number(word: str) -> str:
    return "0" if word[0].isdigit() else _SINGULAR.get(word, word).removesuffix("s")
