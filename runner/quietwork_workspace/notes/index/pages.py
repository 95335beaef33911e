"""Reading pages and their links back from the index."""

import json
import sqlite3
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal, NamedTuple

from quietwork_proto.names import fold, without_md
from quietwork_workspace.notes import facts

LinkChoice = Literal["none", "broken", "all"]

_LINKED = "EXISTS (SELECT 1 FROM links WHERE reaches = files.id AND source != files.id)"
_ORPHAN = f"(kind = 'page' AND role = '' AND problem_kind IS NOT 'unreadable' AND NOT {_LINKED})"


class IndexedLink(NamedTuple):
    style: str
    target: str
    fragment: str
    line: int
    start: int
    end: int
    field: str
    status: str
    reaches: str
    renamed_to: str = ""
    """For a broken link: where the file that it reached has gone."""
    namesake: str = ""
    """For a broken link: the one file of that name, which is in another folder."""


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
    wikilinks: bool
    """Whether the author writes more of those than of Markdown links."""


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
    (balance,) = db.execute(
        """SELECT total(style = 'wiki') - total(style IN ('markdown', 'reference'))
        FROM links WHERE reaches != source OR status = 'broken_link'"""
    ).fetchone()
    pages, faulty, orphans = map(int, counts)
    return Survey(facts.get(db, "dialect", "plain"), pages, faulty, orphans, balance >= 0)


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


class LinkReader:
    """For one transaction."""

    def __init__(self, db: sqlite3.Connection, *, with_leads: bool) -> None:
        self._db, self._with_leads = db, with_leads
        self._leads: dict[tuple[str, str], tuple[str, str]] = {}

    def links_of(self, file_id: int, choice: LinkChoice) -> list[IndexedLink]:
        if choice == "none":
            return []
        rows = self._db.execute(
            f"""SELECT style, target, fragment, line, start, end, field, coalesce(status, 'ok'),
                coalesce(path, ''), key
            FROM links INDEXED BY links_by_source LEFT JOIN files ON files.id = reaches
            WHERE source = ? {"AND status != 'ok'" * (choice == "broken")} ORDER BY links.id""",
            (file_id,),
        ).fetchall()
        return [IndexedLink(*row[:-1] + self._leads_of(row[1], row[7], row[-1])) for row in rows]

    def _leads_of(self, target: str, status: str, key: str) -> tuple[str, str]:
        if status != "broken_link" or not self._with_leads:
            return "", ""
        if (target, key) not in self._leads:
            renames = "SELECT old_path, path FROM renames JOIN files ON id = file WHERE key = ?"
            named = "SELECT path FROM names JOIN files ON id = file WHERE key = ? AND rank = 0"
            ending = "/" + "/".join(p for p in without_md(fold(target)).split("/") if p.strip("."))
            gone_to = {
                new
                for old, new in self._db.execute(f"{renames} LIMIT 100", (key,))
                if f"/{without_md(fold(old))}".endswith(ending)
            }
            namesakes = {path for (path,) in self._db.execute(f"{named} LIMIT 2", (key,))}
            self._leads[target, key] = _sole(gone_to), _sole(namesakes)
        return self._leads[target, key]


def _sole(paths: set[str]) -> str:
    return paths.pop() if len(paths) == 1 else ""
