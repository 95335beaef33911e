"""Reading pages and their links back from the index."""

import sqlite3
from dataclasses import dataclass
from typing import Literal

from quietwork.notes import facts

LinkChoice = Literal["none", "broken", "all"]

_LINKED = "EXISTS (SELECT 1 FROM links WHERE reaches = files.id AND source != files.id)"
_ORPHAN = f"(kind = 'page' AND role = '' AND problem_kind IS NOT 'unreadable' AND NOT {_LINKED})"


@dataclass(frozen=True, slots=True)
class IndexedLink:
    style: str
    target: str
    fragment: str
    line: int
    start: int
    end: int
    field: str
    status: str
    reaches: str


@dataclass(frozen=True, slots=True)
class IndexedPage:
    """A page, a canvas, or any other file that has a problem."""

    id: int
    path: str
    kind: str
    hash: str
    title: str
    role: str
    body_start: int
    problem_kind: str | None
    problem: str | None
    problem_line: int | None
    aliases_json: str
    fields_json: str
    orphan: bool


@dataclass(frozen=True, slots=True)
class Survey:
    dialect: str
    pages: int
    files: int
    """Those that `after` would list."""
    orphans: int


_PAGE = f"""SELECT id, path, kind, hash, title, role, body_start, problem_kind, problem,
    problem_line, aliases, fields, {_ORPHAN} FROM files"""
_LISTED = "(kind IN ('page', 'canvas') OR problem IS NOT NULL)"


def survey(db: sqlite3.Connection) -> Survey:
    counts = db.execute(
        f"SELECT total(kind = 'page'), count(*), total({_ORPHAN}) FROM files WHERE {_LISTED}"
    ).fetchone()
    return Survey(facts.get(db, "dialect", "plain"), *map(int, counts))


def after(db: sqlite3.Connection, path: str, limit: int) -> list[IndexedPage]:
    rows = db.execute(f"{_PAGE} WHERE path > ? AND {_LISTED} ORDER BY path LIMIT ?", (path, limit))
    return [IndexedPage(*row) for row in rows]


def at(db: sqlite3.Connection, path: str) -> IndexedPage | None:
    row = db.execute(f"{_PAGE} WHERE path = ? AND {_LISTED}", (path,)).fetchone()
    return None if row is None else IndexedPage(*row)


def text_of(db: sqlite3.Connection, file_id: int) -> str | None:
    row = db.execute("SELECT text FROM texts WHERE file = ?", (file_id,)).fetchone()
    return None if row is None else str(row[0])


def links_of(db: sqlite3.Connection, file_id: int, choice: LinkChoice) -> list[IndexedLink]:
    if choice == "none":
        return []
    rows = db.execute(
        f"""SELECT style, target, fragment, line, start, end, field, coalesce(status, 'ok'),
            coalesce(path, '')
        FROM links INDEXED BY links_by_source LEFT JOIN files ON files.id = reaches
        WHERE source = ? {"AND status != 'ok'" if choice == "broken" else ""} ORDER BY links.id""",
        (file_id,),
    )
    return [IndexedLink(*row) for row in rows]
