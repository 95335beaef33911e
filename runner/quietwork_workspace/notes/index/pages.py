"""Reading pages and their links back from the index."""

import json
import sqlite3
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

from quietwork_proto.names import fold, without_md
from quietwork_workspace.notes import facts

LinkChoice = Literal["none", "broken", "all"]

_LINKED = "EXISTS (SELECT 1 FROM links WHERE reaches = files.id AND source != files.id)"
_ORPHAN = f"(kind = 'page' AND role = '' AND problem_kind IS NOT 'unreadable' AND NOT {_LINKED})"


IndexedLink: TypeAlias = tuple[str, str, str, int, int, int, str, str, str, str]
"""Style, target, fragment, line, start, end, field, status, the path reached, and key."""


class IndexedPage(NamedTuple):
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
    faulty: int
    orphans: int


_PAGE = f"""SELECT id, path, kind, hash, title, role, body_start, problem_kind, problem,
    problem_line, aliases, fields, {_ORPHAN} FROM files"""
_LISTED = "(kind IN ('page', 'canvas') OR problem IS NOT NULL)"
_HAS_FAULTY_LINK = """EXISTS (SELECT 1 FROM links INDEXED BY faulty_links
    WHERE source = files.id AND status != 'ok' {})"""
_BROKEN = _HAS_FAULTY_LINK.format("AND +status = 'broken_link'")
_FAULTY = f"(problem IS NOT NULL OR {_ORPHAN} OR {_HAS_FAULTY_LINK.format('')})"
_CHOICES = {"all": _LISTED, "broken": _BROKEN, "faulty": _FAULTY}


def survey(db: sqlite3.Connection) -> Survey:
    counts = db.execute(
        f"SELECT total(kind = 'page'), total({_FAULTY}), total({_ORPHAN}) FROM files"
    ).fetchone()
    pages, faulty, orphans = map(int, counts)
    return Survey(facts.get(db, "dialect", "plain"), pages, faulty, orphans)


def prefers_wikilinks(db: sqlite3.Connection) -> bool:
    """Whether the author writes as many of those as of Markdown links. It reads every link."""
    (balance,) = db.execute(
        """SELECT total(style = 'wiki') - total(style IN ('markdown', 'reference'))
        FROM links WHERE reaches != source OR status = 'broken_link'"""
    ).fetchone()
    return bool(balance >= 0)


def after(
    db: sqlite3.Connection, path: str, limit: int, only: Literal["all", "broken", "faulty"] = "all"
) -> list[IndexedPage]:
    query = f"{_PAGE} WHERE path > ? AND {_CHOICES[only]} ORDER BY path LIMIT ?"
    rows = db.execute(query, (path, limit))
    return [IndexedPage(*row) for row in rows]


def listed_after(db: sqlite3.Connection, path: str, room: int) -> list[tuple[str, ...]]:
    """Each page's path, title, role, hash, aliases and fields, for about this many characters."""
    query = """SELECT path, title, role, hash, aliases, fields FROM files
        WHERE path > ? AND kind = 'page' ORDER BY path"""
    rows = []
    for row in db.execute(query, (path,)):
        rows.append(row)
        if (room := room - len("".join(row))) < 0:
            break
    return rows


def among(db: sqlite3.Connection, paths: Iterable[str]) -> list[IndexedPage]:
    query = f"{_PAGE} WHERE path IN (SELECT value FROM json_each(?)) AND {_LISTED} ORDER BY path"
    return [IndexedPage(*row) for row in db.execute(query, (json.dumps(list(paths)),))]


def at(db: sqlite3.Connection, path: str) -> IndexedPage | None:
    row = db.execute(f"{_PAGE} WHERE path = ? AND {_LISTED}", (path,)).fetchone()
    return None if row is None else IndexedPage(*row)


def by_id(db: sqlite3.Connection, file_id: int) -> IndexedPage | None:
    row = db.execute(f"{_PAGE} WHERE id = ?", (file_id,)).fetchone()
    return None if row is None else IndexedPage(*row)


def text_of(db: sqlite3.Connection, file_id: int) -> str | None:
    row = db.execute("SELECT text FROM texts WHERE file = ?", (file_id,)).fetchone()
    return None if row is None else str(row[0])


def links_of(db: sqlite3.Connection, file_id: int, choice: LinkChoice) -> list[IndexedLink]:
    if choice == "none":
        return []
    return db.execute(
        f"""SELECT style, target, fragment, line, start, end, field, coalesce(status, 'ok'),
            coalesce(path, ''), key
        FROM links INDEXED BY links_by_source LEFT JOIN files ON files.id = reaches
        WHERE source = ? {"AND status != 'ok'" * (choice == "broken")} ORDER BY links.id""",
        (file_id,),
    ).fetchall()


def leads_of(db: sqlite3.Connection, target: str, key: str) -> tuple[str, str]:
    """For a broken link: where the file that it reached has gone, and the one file of its name."""
    renames = "SELECT old_path, path FROM renames JOIN files ON id = file WHERE key = ? LIMIT 100"
    named = "SELECT path FROM names JOIN files ON id = file WHERE key = ? AND rank = 0 LIMIT 2"
    ending = "/" + "/".join(p for p in without_md(fold(target)).split("/") if p.strip("."))
    gone_to = {
        new
        for old, new in db.execute(renames, (key,))
        if f"/{without_md(fold(old))}".endswith(ending)
    }
    return _sole(gone_to), _sole({path for (path,) in db.execute(named, (key,))})


def _sole(paths: set[str]) -> str:
    return paths.pop() if len(paths) == 1 else ""
