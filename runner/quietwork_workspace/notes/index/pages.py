"""Queries the index for pages and their links."""

import json
import sqlite3
from collections.abc import Iterable, Sequence
from typing import Literal, NamedTuple, TypeAlias

from quietwork_markdown.names import fold, without_md

LinkChoice = Literal["none", "all"]

FILES_PER_LIST = 4000

LINKED = "EXISTS (SELECT 1 FROM links WHERE reaches = files.id AND source != files.id)"
# A page that is only in the cloud, and was never read, may link to any other.
_ALL_READ = "NOT EXISTS (SELECT 1 FROM files AS unread WHERE unread.kind = 'placeholder')"
_ORPHAN = f"""(kind = 'page' AND role = '' AND problem_kind IS NOT 'unreadable'
    AND NOT {LINKED} AND {_ALL_READ})"""

LINK_COLUMNS = "source, files.path, style, target, key, status = 'broken_link'"
REPAIRABLE = """(files.kind = 'page' OR style = 'canvas')
    AND files.role NOT IN ('template', 'retired', 'drawing')"""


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


_PAGE = """SELECT id, path, kind, hash, title, role, body_start, problem_kind, problem,
    problem_line, aliases, fields FROM files"""
_LISTED = "(kind IN ('page', 'canvas') OR problem IS NOT NULL)"


def count(db: sqlite3.Connection) -> int:
    return int(db.execute("SELECT count(*) FROM files WHERE kind = 'page'").fetchone()[0])


def orphans(db: sqlite3.Connection) -> list[str]:
    return [path for (path,) in db.execute(f"SELECT path FROM files WHERE {_ORPHAN}")]


def prefers_wikilinks(db: sqlite3.Connection) -> bool:
    """Whether there are at least as many wikilinks as Markdown links. This reads every link."""
    (balance,) = db.execute(
        """SELECT total(style = 'wiki') - total(style IN ('markdown', 'reference'))
        FROM links WHERE reaches != source OR status = 'broken_link'"""
    ).fetchone()
    return bool(balance >= 0)


def after(db: sqlite3.Connection, path: str, limit: int) -> list[IndexedPage]:
    query = f"{_PAGE} WHERE path > ? AND {_LISTED} ORDER BY path LIMIT ?"
    return [IndexedPage(*row) for row in db.execute(query, (path, limit))]


def listed_after(
    db: sqlite3.Connection, file_id: int, fields: Sequence[str], room: int
) -> tuple[int, list[str]]:
    """List the pages after `file_id`, in about `room` characters.

    Return the id of the last file examined, or 0 at the end, and the pages as columns. The columns
    are JSON arrays of paths, titles, roles, hashes, aliases, fields, and save times in Unix
    seconds. A page's fields are null unless they may include one of `fields`. A page that was read
    while it was being saved has no stamp, and counts as saved now.
    """
    # Every spelling of a field has its letters in the same order.
    patterns = [f"%{'%'.join(field)}%" for field in fields]
    is_wanted = " OR ".join(["fields LIKE ?"] * len(fields)) or "false"
    query = f"""SELECT json_group_array(path), json_group_array(title), json_group_array(role),
            json_group_array(hash),
            printf('[%s]', group_concat(iif(aliases = '[]', 'null', aliases))),
            printf('[%s]', group_concat(iif({is_wanted}, fields, 'null'))),
            json_group_array(iif(instr(stamp, ':'),
                CAST(substr(stamp, instr(stamp, ':') + 1) AS INTEGER) / 1000000000,
                CAST(strftime('%s', 'now') AS INTEGER)))
        FROM files WHERE id > ? AND id <= ? AND kind = 'page'"""
    end = "SELECT coalesce(max(id), 0) FROM (SELECT id FROM files WHERE id > ? ORDER BY id LIMIT ?)"
    files = FILES_PER_LIST
    while True:
        (last,) = db.execute(end, (file_id, files)).fetchone()
        columns = list(db.execute(query, (*patterns, file_id, last)).fetchone())
        if files == 1 or (size := sum(map(len, columns))) <= room:
            return last, columns
        files = max(1, files * room // (2 * size))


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


def editable_text(db: sqlite3.Connection, file_id: int | None) -> str | None:
    """The text of a page or a canvas."""
    query = """SELECT text FROM texts WHERE file = :id
        UNION ALL SELECT text FROM canvas_texts WHERE file = :id"""
    row = db.execute(query, {"id": file_id}).fetchone()
    return None if row is None else str(row[0])


def links_of(db: sqlite3.Connection, file_id: int, choice: LinkChoice) -> list[IndexedLink]:
    if choice == "none":
        return []
    return db.execute(
        """SELECT style, target, fragment, line, start, end, field, coalesce(status, 'ok'),
            coalesce(path, ''), key
        FROM links INDEXED BY links_by_source LEFT JOIN files ON files.id = reaches
        WHERE source = ? ORDER BY links.id""",
        (file_id,),
    ).fetchall()


def linking_to(db: sqlite3.Connection, file_id: int, limit: int) -> list[str]:
    """The sorted paths of the other files that link to this one."""
    query = """SELECT path FROM files WHERE id IN (
        SELECT source FROM links WHERE reaches = ? AND source != reaches) ORDER BY +path LIMIT ?"""
    return [path for (path,) in db.execute(query, (file_id, limit))]


def broken_links_after(
    db: sqlite3.Connection, file_id: int, keys: Sequence[str] | None
) -> sqlite3.Cursor:
    """The `LINK_COLUMNS` of each broken link in a content page or a file node, by file id.

    With `keys`, only the links that have one of those.
    """
    index, wanted = "faulty_links", "status != 'ok' AND :wanted IS NULL"
    if keys is not None:
        index, wanted = "resolved_links", "key IN (SELECT value FROM json_each(:wanted))"
    return db.execute(
        f"""SELECT {LINK_COLUMNS}
        FROM links INDEXED BY {index} CROSS JOIN files ON files.id = source
        WHERE source > :after AND {wanted} AND status NOT NULL AND +status = 'broken_link'
        AND {REPAIRABLE}
        ORDER BY source, links.id""",
        {"after": file_id, "wanted": None if keys is None else json.dumps(list(keys))},
    )


def broken_anchors_after(
    db: sqlite3.Connection, file_id: int, paths: Sequence[str] | None
) -> sqlite3.Cursor:
    """For each broken anchor in a content page: its file's id and path, its fragment, and the id
    and path of the page that it reaches. With `paths`, only those that reach one of these.
    """
    index, wanted = "faulty_links", "status != 'ok' AND :wanted IS NULL"
    if paths is not None:
        index = "links_by_target"
        wanted = """reaches NOT NULL AND reaches IN (
            SELECT id FROM files WHERE path IN (SELECT value FROM json_each(:wanted)))"""
    return db.execute(
        f"""SELECT source, files.path, fragment, reaches, reached.path
        FROM links INDEXED BY {index} CROSS JOIN files ON files.id = source
        CROSS JOIN files AS reached ON reached.id = reaches
        WHERE source > :after AND {wanted} AND +status = 'broken_anchor'
        AND files.kind = 'page' AND {REPAIRABLE} ORDER BY source, links.id""",
        {"after": file_id, "wanted": None if paths is None else json.dumps(list(paths))},
    )


def could_name(target: str, path: str) -> bool:
    """Whether a link with this target could reach the path, from some folder."""
    ending = "/" + "/".join(p for p in without_md(fold(target)).split("/") if p.strip("."))
    return f"/{without_md(fold(path))}".endswith(ending)


def namesake(db: sqlite3.Connection, key: str) -> str:
    """The only file with a broken link's name, or else with that name plus an extension.

    It is empty if there is no single answer.
    """
    named = "SELECT path FROM names JOIN files ON id = file WHERE key = ? AND rank = 0 LIMIT 2"
    return _only_one({path for (path,) in db.execute(named, (key,))} or _with_an_extension(db, key))


def _with_an_extension(db: sqlite3.Connection, key: str) -> set[str]:
    """The files named `key` plus an extension. A base or a canvas is preferred to an image."""
    query = """SELECT path, substr(key, length(:key) + 2) FROM names JOIN files ON id = file
        WHERE key > :key || '.' AND key < :key || '/' AND rank = 0
        AND (kind IN ('attachment', 'canvas') OR role = 'drawing') LIMIT 100"""
    found = [row for row in db.execute(query, {"key": key}) if "." not in row[1]]
    views = {path for path, extension in found if extension in ("base", "canvas")}
    return views or {path for path, _ in found}


def _only_one(paths: set[str]) -> str:
    return paths.pop() if len(paths) == 1 else ""
