"""Writes parsed files into the index, and marks the links that they may affect as unresolved."""

import json
import sqlite3
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from itertools import count

from quietwork.extension import bulk_execute
from quietwork_markdown.dialects import Layout
from quietwork_markdown.paths import stem_of
from quietwork_workspace.notes import key_values
from quietwork_workspace.notes.index import deleted_pages, event_log, marks, moved_text, moves
from quietwork_workspace.notes.index.event_log import Event
from quietwork_workspace.notes.index.file_reading import FileContent
from quietwork_workspace.notes.index.hooks import IndexHooks
from quietwork_workspace.notes.index.link_resolver import touch
from quietwork_workspace.notes.index.link_rules import Name, names_of

_COLUMNS = """path, kind, stamp, hash, title, role, body_start, problem_kind, problem, problem_line,
    aliases, fields, anchors"""
_PUT_FILES = f"""INSERT INTO files (id, {_COLUMNS}) VALUES ...
    ON CONFLICT (id) DO UPDATE SET (outdated, {_COLUMNS})
    = (0, {", ".join(f"excluded.{column.strip()}" for column in _COLUMNS.split(","))})"""


@dataclass(frozen=True, slots=True)
class _Stored:
    id: int
    path: str
    kind: str
    hash: str
    problem: str | None
    outdated: bool
    anchors: str | None
    title: str
    text: str | None
    role: str
    aliases: str
    fields: str
    problem_kind: str | None


class IndexWriter:
    """Collects the index's writes for one transaction, and executes them in bulk."""

    def __init__(
        self, db: sqlite3.Connection, layout: Layout, now: datetime, hooks: IndexHooks
    ) -> None:
        self._db, self._layout, self._now, self._hooks = db, layout, now, hooks
        # The first sync logs a single event, not one for each page.
        self._logging = bool(key_values.get(db, "indexed"))
        # Rows collected from all the files, for `_write_gathered`.
        self._files: list[tuple[object, ...]] = []
        self._changes: list[tuple[int, str | None, int]] = []
        self._names: list[tuple[object, ...]] = []
        self._links: list[tuple[object, ...]] = []
        self._texts: list[tuple[int, str]] = []
        self._canvas_texts: list[tuple[int, str]] = []
        self._searchable: list[int] = []
        self._moved_keys: set[str] = set()
        self._marks: set[tuple[str, str]] = set()
        highest = "SELECT coalesce(max(seq), 0) FROM sqlite_sequence WHERE name = 'files'"
        self._fresh_ids: Iterator[int] = count(db.execute(highest).fetchone()[0] + 1)

    def put_all(self, readings: Sequence[tuple[FileContent, str | None]]) -> None:
        """Store files. Each is paired with its indexed path, or with None if it is new."""
        stored = []
        for reading, old_path in readings:
            if reading.unchanged:
                restamp = "UPDATE files SET stamp = ? WHERE path = ? AND stamp != ?"
                self._db.execute(restamp, (reading.stamp, reading.path, reading.stamp))
            else:
                stored.append(self._put(reading, self._stored(old_path) if old_path else None))
        self._write_gathered()
        touch(self._db, stored)

    def remove_all(self, paths: Sequence[str]) -> None:
        for old in filter(None, map(self._stored, paths)):
            self._moved_keys |= {name.key for name in self._names_of(old)}
            if old.text is not None:
                self._hooks.text_removed(self._db, old.id, old.path, old.title, old.text)
            if old.kind == "page" and not self._is_own_write(old.path, ""):
                deleted_pages.remember(self._db, old.id)
                self._log("deleted", old.path, "Deleted", before=old.text)
                moved_text.remember_page(self._db, old.path, old.text or "")
            if old.kind == "folder":
                moves.remember_folder(self._db, old.path)
            self._db.execute("DELETE FROM files WHERE id = ?", (old.id,))
            self._hooks.path_changed(self._db, old.path, None)
            self._marks.add(("names", ""))
        self._write_gathered()

    def _write_gathered(self) -> None:
        bulk_execute(self._db, _PUT_FILES, self._files)
        bulk_execute(self._db, "INSERT OR IGNORE INTO changes VALUES ...", self._changes)
        unresolve = (
            "UPDATE links SET status = NULL WHERE status IS NOT NULL AND key IN (VALUES ...)"
        )
        bulk_execute(self._db, unresolve, list(zip(self._moved_keys)))
        bulk_execute(self._db, "INSERT INTO names VALUES ...", self._names)
        bulk_execute(self._db, "INSERT OR REPLACE INTO texts VALUES ...", self._texts)
        bulk_execute(self._db, "INSERT INTO canvas_texts VALUES ...", self._canvas_texts)
        columns = "source, style, target, fragment, soft, line, start, end, field"
        bulk_execute(self._db, f"INSERT INTO links ({columns}) VALUES ...", self._links)
        for hook in self._hooks.texts_added:
            hook(self._db, self._searchable)
        if self._marks:
            marks.add(self._db, self._marks)
            key_values.bump(self._db, "revision")

    def _stored(self, path: str) -> _Stored | None:
        row = self._db.execute(
            """SELECT id, path, kind, hash, problem, outdated, anchors, title, text,
                role, aliases, fields, problem_kind
            FROM files LEFT JOIN texts ON file = id WHERE path = ?""",
            (path,),
        ).fetchone()
        return None if row is None else _Stored(*row)

    def _put(self, new: FileContent, old: _Stored | None) -> int:
        parsed, dialect = new.parsed, self._layout.dialect
        role = parsed.role or self._layout.role_of(new.path)
        anchors = None if parsed.anchors is None else "\n".join(sorted(parsed.anchors))
        file_id = old.id if old else next(self._fresh_ids)
        self._files.append(
            (
                *(file_id, new.path, new.kind, new.stamp, new.hash),
                *(parsed.title or stem_of(new.path), role),
                *(parsed.body_start, *(parsed.problem or (None, None, None))),
                *(json.dumps(parsed.aliases), json.dumps(parsed.fields), anchors),
            )
        )
        self._set_names(file_id, names_of(new.path, new.kind, dialect, parsed.names), new, old)
        self._set_links(file_id, new, old)
        self._set_text(file_id, new, old)
        self._set_canvas_text(file_id, new, old)
        self._make_searchable(file_id, new, old)
        if old is not None and old.anchors != anchors:
            self._db.execute(
                "UPDATE links SET status = NULL WHERE reaches = ? AND fragment != ''", (file_id,)
            )
        if old is not None and old.path != new.path:
            self._remember_rename(old, new)
        if old is None or _differs(old, new):
            self._mark(old, new, role, anchors)
        return file_id

    def _mark(self, old: _Stored | None, new: FileContent, role: str, anchors: str | None) -> None:
        parsed = new.parsed
        now = (
            new.path,
            new.kind,
            parsed.title or stem_of(new.path),
            role,
            json.dumps(parsed.aliases),
        )
        if (
            old is None
            or old.outdated
            or (old.path, old.kind, old.title, old.role, old.aliases) != now
            or old.problem_kind != (parsed.problem and parsed.problem.kind)
        ):
            self._marks.add(("names", ""))
            return
        self._marks.add(("page", new.path))
        if old.fields != json.dumps(parsed.fields):
            self._marks.add(("fields", ""))
        if old.anchors != anchors:
            self._marks.add(("anchors", new.path))

    def _names_of(self, old: _Stored) -> set[Name]:
        rows = self._db.execute("SELECT key, name, rank FROM names WHERE file = ?", (old.id,))
        return {Name(*row) for row in rows}

    def _set_names(
        self, file_id: int, names: set[Name], new: FileContent, old: _Stored | None
    ) -> None:
        before = self._names_of(old) if old else set()
        if names != before:
            self._marks.add(("names", ""))
            if before:
                self._db.execute("DELETE FROM names WHERE file = ?", (file_id,))
            self._names += [(*name, file_id) for name in names]
        # Paths break ties between files of one name, so even a change of case can redirect a link.
        moved = names | before if old and old.path != new.path else names ^ before
        self._moved_keys.update(name.key for name in moved)

    def _set_links(self, file_id: int, new: FileContent, old: _Stored | None) -> None:
        if old is not None:
            if not old.outdated and old.path == new.path:
                marks.remember_links(self._db, file_id)
            self._db.execute("DELETE FROM links WHERE source = ?", (file_id,))
        self._links += [
            (file_id, k.style, k.target, k.fragment, int(k.soft), k.line, k.start, k.end, k.field)
            for k in new.parsed.links
        ]

    def _set_text(self, file_id: int, new: FileContent, old: _Stored | None) -> None:
        before, after = old.text if old else None, new.text if new.kind == "page" else None
        if after is None:
            self._db.execute("DELETE FROM texts WHERE file = ?", (file_id,))
        elif after != before:
            self._texts.append((file_id, after))
            is_own = self._is_own_write(new.path, new.hash)
            if self._logging:
                self._changes.append((file_id, before, int(is_own)))
            if is_own:
                return
            if old is None:
                self._log("created", new.path, "Created", after=after)
            elif before is not None:
                removed, added = event_log.changed_lines(before, after)
                self._log("modified", new.path, "Saved", before=removed, after=added)

    def _set_canvas_text(self, file_id: int, new: FileContent, old: _Stored | None) -> None:
        """It is kept apart from the texts of pages, as it is only for repairing links."""
        if old is not None and old.kind == "canvas":
            self._db.execute("DELETE FROM canvas_texts WHERE file = ?", (file_id,))
            self._is_own_write(new.path, new.hash)
        if new.kind == "canvas" and new.text is not None:
            self._canvas_texts.append((file_id, new.text))

    def _make_searchable(self, file_id: int, new: FileContent, old: _Stored | None) -> None:
        was = now = None
        if old is not None and old.text is not None:
            was = old.path, old.title, old.text
        if new.kind == "page" and new.text is not None:
            now = new.path, new.parsed.title, new.text
        if was == now:
            return
        if was:
            self._hooks.text_removed(self._db, file_id, *was)
        if now:
            self._searchable.append(file_id)
        else:
            self._hooks.page_removed(self._db, file_id)

    def _is_own_write(self, path: str, content_hash: str) -> bool:
        """Whether an accept or an undo wrote this content. The record of that write is consumed."""
        if not self._logging:
            return False
        rows = self._db.execute("DELETE FROM own_writes WHERE path = ? RETURNING hash", (path,))
        return rows.fetchall() == [(content_hash,)]

    def _remember_rename(self, old: _Stored, new: FileContent) -> None:
        moves.remember(self._db, old.path, old.id)
        self._hooks.path_changed(self._db, old.path, new.path)
        if new.kind == "page":
            self._log("renamed", new.path, f"Renamed from {old.path}", old.path, new.path)

    def _log(
        self,
        kind: str,
        page: str,
        message: str,
        before: str | None = None,
        after: str | None = None,
    ) -> None:
        if self._logging:
            event = Event(
                at=self._now,
                kind=kind,
                page=page,
                event_source="user",
                origin="authored",
                message=message,
                before=before,
                after=after,
            )
            event_log.append(self._db, event)


def _differs(old: _Stored, new: FileContent) -> bool:
    """Whether a category could see the change. None reads an attachment's content."""
    problem = new.parsed.problem and new.parsed.problem.message
    if old.outdated or (old.path, old.kind, old.problem) != (new.path, new.kind, problem):
        return True
    return new.kind != "attachment" and old.hash != new.hash
