"""Computes the exact bytes that an accept or an undo will write, and stores the data for undo."""

import json
import sqlite3
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from quietwork_markdown.spans import Span, apply_spans, rebase_spans, unified_diff
from quietwork_server.decoding import Decoded, NotText, decode
from quietwork_workspace.notes.review.atomic_writes import (
    Write,
    current,
    missing_folders,
    with_disk_spelling,
)
from quietwork_workspace.notes.review.edits import Change, EditConflict


class WritePlan(NamedTuple):
    """A write, and the spans that would reverse it."""

    write: Write
    reverse: list[Span]


def plan_accept(root: Path, change: Change, *, properties: bool) -> WritePlan:
    with _errors_name_page(change.path):
        data = current(root, change.path)
        if change.base is None:
            if data is not None:
                raise EditConflict("it exists already")
            folders = missing_folders(root, path := with_disk_spelling(root, change.path))
            return WritePlan(Write(path, None, change.spans[0].text.encode(), folders), [])
        if data is None:
            raise EditConflict("it is gone")
        page = decode(data)
        text, reverse = apply_spans(page.text, change.spans_for(page.text, properties=properties))
        return WritePlan(Write(change.path, data, _encoded(page, data, text)), reverse)


def plan_undo(root: Path, done: WritePlan) -> WritePlan:
    path, before, after, folders = done.write
    with _errors_name_page(path):
        data = current(root, path)
        if data == after or (data is None and before is None):
            return WritePlan(Write(path, data, before, folders), [])
        if data is None:
            raise EditConflict("it is gone")
        page = decode(data)
        written = None if before is None else decode(before).decode(after or b"")
        spans = None if written is None else rebase_spans(done.reverse, written, page.text)
        if spans is None:
            raise EditConflict("what the accept wrote has been edited since")
        return WritePlan(
            Write(path, data, _encoded(page, data, apply_spans(page.text, spans)[0])), []
        )


def save_undo_plans(
    db: sqlite3.Connection, candidate_id: int, changes: Sequence[Change], plans: list[WritePlan]
) -> None:
    """Store how to undo these changes, and clear the undo data of any page that was left out."""
    db.execute(
        "UPDATE candidate_pages SET undo = NULL, before = NULL, after = NULL WHERE candidate = ?",
        (candidate_id,),
    )
    query = "SELECT iif(base IS NULL, path, file), rowid FROM candidate_pages WHERE candidate = ?"
    rowids = dict(db.execute(query, (candidate_id,)).fetchall())
    for change, (write, reverse) in zip(changes, plans, strict=True):
        rowid = rowids[change.path if change.base is None else change.file]
        packed = [None if data is None else zlib.compress(data) for data in write[1:3]]
        db.execute(
            """UPDATE candidate_pages SET path = iif(base IS NULL, ?, path),
                undo = ?, before = ?, after = ? WHERE rowid = ?""",
            (write.path, json.dumps([reverse, write.folders]), *packed, rowid),
        )


def load_undo_plans(db: sqlite3.Connection, candidate_id: int) -> list[WritePlan]:
    rows = db.execute(
        """SELECT coalesce(files.path, candidate_pages.path), undo, before, after
        FROM candidate_pages LEFT JOIN files ON files.id = file
        WHERE candidate = ? AND undo IS NOT NULL""",
        (candidate_id,),
    )
    plans = []
    for path, undo, *packed in rows:
        reverse, folders = json.loads(undo)
        before, after = (None if data is None else zlib.decompress(data) for data in packed)
        plans.append(WritePlan(Write(path, before, after, folders), [Span(*s) for s in reverse]))
    return plans


def diffs_written(writes: Sequence[Write]) -> Iterator[str]:
    for path, before, after, _ in writes:
        was = None if before is None else decode(before).text
        yield unified_diff(path, was, decode(after or b"").text)


def diffs_proposed(changes: Sequence[Change], *, properties: bool) -> Iterator[str]:
    for change in changes:
        base = change.base or ""
        after, _ = apply_spans(base, change.spans_for(base, properties=properties))
        yield unified_diff(change.path, change.base, after)


def _encoded(page: Decoded, data: bytes, text: str) -> bytes:
    try:
        if page.encode(page.text) == data:
            return page.encode(text)
    except UnicodeEncodeError:
        pass
    raise EditConflict(
        f"the edit cannot be saved in its encoding, {page.encoding}. Save it as UTF-8"
    )


@contextmanager
def _errors_name_page(path: str) -> Iterator[None]:
    try:
        yield
    except (EditConflict, NotText) as error:
        raise EditConflict(f"{path}: {error}") from None
