"""`Index.sync`, which brings the index up to date with the disk."""

import asyncio
import sqlite3
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Literal

from quietwork import Progress
from quietwork.extension import Clock, Database, pluralize, run_in_thread
from quietwork_markdown.dialects import Dialect, Layout
from quietwork_markdown.paths import name_of
from quietwork_workspace.notes import key_values
from quietwork_workspace.notes.index import deleted_pages, event_log, marks, moved_text
from quietwork_workspace.notes.index.change_detection import Changed, Comparison, IndexedFile
from quietwork_workspace.notes.index.dialect_detection import affects_layout, detect
from quietwork_workspace.notes.index.event_log import Event
from quietwork_workspace.notes.index.file_reading import Batch, FileContent
from quietwork_workspace.notes.index.hooks import IndexHooks
from quietwork_workspace.notes.index.index_writer import IndexWriter
from quietwork_workspace.notes.index.link_resolver import resolve_some
from quietwork_workspace.notes.index.parallel_reading import BatchReader
from quietwork_workspace.notes.index.scanner import (
    READ_KINDS,
    Ignored,
    Scanner,
    outermost,
)
from quietwork_workspace.process.garbage_collection import no_full_collection

EVERYTHING = ""
# Raise this when the same text would be indexed differently, to have every page parsed again.
PARSER_VERSION = 6
MAX_FILES_PER_COMMIT = 500
MAX_BYTES_PER_COMMIT = 2_000_000
MAX_TOUCHED_PER_COMMIT = 2000


@dataclass(slots=True)
class SyncResult:
    """The pages that one sync parsed, and how many files it removed and links it resolved."""

    parsed: list[str] = field(default_factory=list)
    removed: int = 0
    resolved: int = 0
    has_touched: bool = False
    """Whether any file's findings may have changed."""


class Index:
    def __init__(
        self,
        root: Path,
        database: Database,
        clock: Clock,
        hooks: IndexHooks,
        reader_log: Path | None = None,
    ) -> None:
        """`reader_log` is the second reading process's log. Without it, none is started."""
        self._reader_log = reader_log
        self.root, self._database, self._clock, self._hooks = root, database, clock, hooks
        self.layout: Layout | None = None
        self.ignored = Ignored(())
        self.lock = asyncio.Lock()
        """Held during a sync. Any other holder sees a complete index, with every link resolved."""
        self.on_synced: Callable[[SyncResult], None] = lambda _: None
        self._dialect: Dialect | Literal["auto"] = "auto"
        self._patterns: Sequence[str] = ()

    def configure(self, dialect: Dialect | Literal["auto"], ignore: Sequence[str]) -> None:
        if (dialect, tuple(ignore)) != (self._dialect, self._patterns):
            self._dialect, self._patterns, self.ignored = dialect, tuple(ignore), Ignored(ignore)
            self.layout = None

    async def sync(
        self,
        hints: Collection[str] = (EVERYTHING,),
        report: Callable[[Progress], None] = lambda _: None,
    ) -> SyncResult:
        """Rescan the paths in `hints` and everything under them. A needless hint does no harm."""
        async with self.lock:
            return await self.sync_holding_lock(hints, report)

    async def sync_holding_lock(
        self, hints: Collection[str], report: Callable[[Progress], None] = lambda _: None
    ) -> SyncResult:
        with no_full_collection():  # A sync keeps several objects for each file.
            return await self._sync(hints, report)

    async def _sync(self, hints: Collection[str], report: Callable[[Progress], None]) -> SyncResult:
        layout, scopes = self.layout, outermost(hints)
        if layout is None or EVERYTHING in hints or any(map(affects_layout, hints)):
            layout = await run_in_thread(partial(detect, self.root, self._dialect), self._clock)
            scopes = [EVERYTHING]
        patterns, comparison = self._patterns, Comparison(scopes)
        listings = Scanner(self.root, self.ignored, layout.dialect).scan(scopes)
        next_listing = partial(run_in_thread, lambda: next(listings, None), self._clock)
        listing = await next_listing()  # Raises if the root is gone, before the layout is stored.
        if layout != self.layout:
            await self._database.write(partial(_store_layout, layout))
        # If this sync fails, the next one must scan everything.
        self.layout = None
        while listing is not None:
            await self._database.read(partial(comparison.add, listing))
            listing = await next_listing()
        changed, missing = await self._database.read(comparison.differences)
        async with self._database.with_large_cache(len(changed) > MAX_FILES_PER_COMMIT):
            synced = await self._apply(layout, changed, missing, report)
            resolve = partial(resolve_some, dialect=layout.dialect)
            while count := await self._database.write(resolve):
                synced.resolved += count
            while await self._database.write(partial(self._follow_touched, synced)):
                pass
        await self._database.write(partial(self._finish_sync, layout, synced))
        if patterns is self._patterns:
            self.layout = layout
        self.on_synced(synced)
        return synced

    async def _apply(
        self,
        layout: Layout,
        changed: list[Changed],
        missing: dict[str, IndexedFile],
        report: Callable[[Progress], None],
    ) -> SyncResult:
        synced, done = SyncResult(), 0
        vanished: dict[str, list[str]] = {}
        for path, known in missing.items():
            if known.hash:
                vanished.setdefault(known.hash, []).append(path)
        storing: asyncio.Future[None] | None = None
        reader = await run_in_thread(
            lambda: BatchReader(self.root, layout, list(_batches(changed))), self._clock
        )
        indexed_paths = {path for path, _, known in changed if known}
        try:
            if self._reader_log is not None:
                reader.start_second_process(self._reader_log)
            while done < len(changed):  # A batch is read while the one before it is stored.
                report(Progress(done, len(changed), "Reading files"))
                readings = await run_in_thread(reader.next_batch, self._clock)
                pairs = [
                    (
                        new,
                        new.path
                        if new.path in indexed_paths
                        else _renamed_from(new, vanished, missing),
                    )
                    for new in readings
                ]
                if storing is not None:
                    await storing
                storing = self._store(layout, partial(IndexWriter.put_all, readings=pairs))
                synced.parsed += [new.path for new in readings if new.text is not None]
                done += len(readings)
            if storing is not None:
                await storing
        finally:
            reader.close()
            if storing is not None:
                storing.cancel()
        gone = list(missing)
        for start in range(0, len(gone), MAX_FILES_PER_COMMIT):
            paths = gone[start : start + MAX_FILES_PER_COMMIT]
            await self._store(layout, partial(IndexWriter.remove_all, paths=paths))
        if changed:
            report(Progress(done, len(changed), "Resolving links"))
        synced.removed = len(gone)
        return synced

    def _store(self, layout: Layout, write: Callable[[IndexWriter], None]) -> asyncio.Future[None]:
        now = self._clock.now()
        return self._database.write(lambda db: write(IndexWriter(db, layout, now, self._hooks)))

    def _follow_touched(self, synced: SyncResult, db: sqlite3.Connection) -> bool:
        """Update the findings and marks of some touched files. Return whether more may be left."""
        rows = db.execute(
            """DELETE FROM touched WHERE file IN (SELECT file FROM touched LIMIT ?)
            RETURNING file, links_before""",
            (MAX_TOUCHED_PER_COMMIT,),
        ).fetchall()
        for file_id, links_before in rows:
            if links_before is not None:
                marks.add_for_links(db, file_id, links_before)
        if rows:
            synced.has_touched = True
            self._hooks.files_touched(db, [row[0] for row in rows], self._clock.now())
        return len(rows) == MAX_TOUCHED_PER_COMMIT

    def _finish_sync(self, layout: Layout, synced: SyncResult, db: sqlite3.Connection) -> None:
        if synced.resolved or synced.removed or db.execute("SELECT 1 FROM changes").fetchone():
            for hook in self._hooks.changes_resolved:
                hook(db, layout, self._clock.now())
            moved_text.follow(db, layout.dialect)
            db.execute("DELETE FROM changes")
            deleted_pages.delete_unreferenced(db)
        if not key_values.get(db, "indexed"):
            key_values.put(db, "indexed", 1)
            (pages,) = db.execute("SELECT count(*) FROM files WHERE kind = 'page'").fetchone()
            message = f"Indexed {pluralize(pages, 'page')}"
            now = self._clock.now()
            event_log.append(
                db, Event(at=now, kind="indexed", event_source="system", message=message)
            )


def _store_layout(layout: Layout, db: sqlite3.Connection) -> None:
    if key_values.get(db, "rules") != (rules := f"{PARSER_VERSION} {layout}"):
        db.execute("UPDATE files SET outdated = 1")
        key_values.put(db, "rules", rules)
        key_values.put(db, "dialect", layout.dialect)


def _batches(changed: list[Changed]) -> Iterator[Batch]:
    batch, size = [], 0
    for path, entry, known in changed:
        is_current = known is not None and not known.outdated and known.kind == entry.kind
        batch.append((path, entry, known.hash if known and is_current else ""))
        size += int(entry.stamp.partition(":")[0] or 0) if entry.kind in READ_KINDS else 0
        if len(batch) == MAX_FILES_PER_COMMIT or size >= MAX_BYTES_PER_COMMIT:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch


def _renamed_from(
    new: FileContent, vanished: dict[str, list[str]], missing: dict[str, IndexedFile]
) -> str | None:
    """The missing path with the same content as `new`, if any. It is removed from `missing`."""
    paths = vanished.get(new.hash, [])
    # Among many files with one content, such as empty ones, only the name tells them apart.
    old = next((path for path in paths[:100] if name_of(path) == name_of(new.path)), None)
    if old is None and len(paths) == 1:
        old = paths[0]
    if old is None or missing[old].kind != new.kind:
        return None
    paths.remove(old)
    del missing[old]
    return old
