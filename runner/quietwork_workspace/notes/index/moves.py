"""Remembers renamed files and folders, and works out what a link reached before a move."""

import sqlite3
from functools import cache
from itertools import islice
from typing import NamedTuple

from quietwork_markdown.links import Style
from quietwork_markdown.names import fold, without_md
from quietwork_markdown.paths import folder_of, name_of, stem_of
from quietwork_workspace.notes import key_values
from quietwork_workspace.notes.index import pages
from quietwork_workspace.notes.index.link_rules import FOLDER_INDEX, FOLDER_README, link_query

MAX_COMPARED = 100


class FormerTarget(NamedTuple):
    path: str = ""
    """Where the file or folder that the link reached is now."""
    moved: tuple[str, ...] = ()
    """The old and new path of what moved: the target, or the link's own page.

    Empty if a file only got another name.
    """


def remember(db: sqlite3.Connection, old_path: str, file_id: int) -> None:
    row = old_path, fold(stem_of(old_path)), file_id
    db.execute("INSERT OR REPLACE INTO renames VALUES (?, ?, ?)", row)


def remember_folder(db: sqlite3.Connection, folder: str) -> None:
    """Call this when a folder is gone. It has moved if its files went to one other folder."""
    query = """SELECT DISTINCT substr(path, 1, length(path) - length(old_path) + length(:folder))
        FROM renames JOIN files ON id = file
        WHERE old_path > :folder || '/' AND old_path < :folder || '0'
        AND substr(path, length(:folder) - length(old_path)) = substr(old_path, length(:folder) + 1)
        LIMIT 2"""
    if len(found := db.execute(query, {"folder": folder}).fetchall()) == 1:
        for (file_id,) in db.execute("SELECT id FROM files WHERE path = ?", found[0]).fetchall():
            remember(db, folder, file_id)


def affected_links_after(db: sqlite3.Connection, file_id: int) -> sqlite3.Cursor:
    """Like `pages.broken_links_after`, for the links that a move may have broken.

    Some are not reported as broken, such as one that now leads out of the workspace.
    """
    return db.execute(
        f"""SELECT {pages.LINK_COLUMNS} FROM links CROSS JOIN files ON files.id = source
        WHERE links.id IN (
            SELECT links.id FROM (SELECT DISTINCT key FROM renames) AS renamed
            CROSS JOIN links INDEXED BY resolved_links USING (key)
            WHERE status NOT NULL AND reaches IS NULL
            UNION SELECT links.id FROM renames
            CROSS JOIN links INDEXED BY links_by_source ON source = file WHERE reaches IS NULL)
        AND +source > ? AND (status = 'broken_link' OR style != 'wiki') AND {pages.REPAIRABLE}
        ORDER BY source, links.id""",
        (file_id,),
    )


class Moves:
    """Looks up the history of renames, within one transaction."""

    def __init__(self, db: sqlite3.Connection) -> None:
        self._db, self._dialect = db, key_values.get(db, "dialect", "plain")
        self._is_empty = not db.execute("SELECT 1 FROM renames").fetchone()
        self._renames, self._former_paths = cache(self._read_renames), cache(self._read_paths)

    def former_target(
        self, source: int, path: str, style: Style, target: str, *, is_broken: bool = True
    ) -> FormerTarget:
        """What a link that reaches nothing used to reach, if a rename or a move explains it."""
        if self._is_empty:
            return FormerTarget()
        earlier = [old for old in self._former_paths(source) if folder_of(old) != folder_of(path)]
        for origin in (path, *earlier):
            wanted = link_query(folder_of(origin), target, style, self._dialect)
            for name in wanted.exact if wanted else ():
                if origin != path and (found := self._path_named(name)):
                    return FormerTarget(found, (origin, path))
                if row := self._renames(name_of(name)).get(name):
                    own = FormerTarget(row[1], (origin, path))
                    return _renamed(*row) if origin == path else own
        if is_broken and (wanted := link_query(folder_of(path), target, style, self._dialect)):
            rows = list(islice(self._renames(wanted.key).values(), MAX_COMPARED))
            rows = [row for row in rows if pages.could_name(target, row[0])]
            if len({new for _, new, _ in rows}) == 1 and not (rows[0][2] and style == "wiki"):
                return _renamed(*rows[0])
        return FormerTarget()

    def _read_renames(self, key: str) -> dict[str, tuple[str, str, bool]]:
        """The old path, the new path, and whether it is a folder, by the old name."""
        query = """SELECT old_path, path, kind = 'folder' FROM renames JOIN files ON id = file
            WHERE key = ? AND old_path != path ORDER BY renames.rowid"""
        return {without_md(fold(row[0])): row for row in self._db.execute(query, (key,))}

    def _read_paths(self, file_id: int) -> list[str]:
        query = "SELECT old_path FROM renames WHERE file = ? ORDER BY rowid DESC LIMIT ?"
        return [path for (path,) in self._db.execute(query, (file_id, MAX_COMPARED))]

    def _path_named(self, name: str) -> str:
        query = """SELECT path, rank FROM names JOIN files ON id = file
            WHERE key = ? AND name = ? ORDER BY rank, path"""
        path, rank = self._db.execute(query, (name_of(name), name)).fetchone() or ("", 0)
        return folder_of(path) if rank in (FOLDER_INDEX, FOLDER_README) else str(path)


def _renamed(old: str, new: str, is_folder: bool) -> FormerTarget:
    if is_folder:
        return FormerTarget(new, (f"{old}/", f"{new}/"))
    return FormerTarget(new, (old, new) if name_of(old) == name_of(new) else ())
