"""Reads and parses files for the index. A bad file is recorded as a problem, and stops nothing."""

import hashlib
import logging
import time
from dataclasses import dataclass, field
from pathlib import Path

from quietwork_markdown.dialects import Layout
from quietwork_markdown.parsing import ParsedPage, Problem, parse_canvas, parse_page
from quietwork_markdown.paths import Kind, conflict_original
from quietwork_proto import windows
from quietwork_server.decoding import NotText, decode
from quietwork_workspace.notes.index.filesystem import Unreadable, on_disk, read_bytes
from quietwork_workspace.notes.index.scanner import READ_KINDS, Entry

log = logging.getLogger("quietwork.notes")

# Some file systems store times to 2 s, so a newer file could change without its stamp changing.
MTIME_RESOLUTION = 2.0


Batch = list[tuple[str, Entry, str]]
"""Each file's path, its entry, and its indexed hash. A file with that hash is not parsed again."""


@dataclass(slots=True)
class FileContent:
    path: str
    kind: Kind
    stamp: str
    hash: str = ""
    """The hash of a page's bytes. For an attachment, the part of its stamp that survives a rename.
    """
    text: str | None = None
    parsed: ParsedPage = field(default_factory=ParsedPage)
    unchanged: bool = False
    """True if the content is as indexed, so that only the stamp needs storing."""


def digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:32]


def read_entry(root: Path, path: str, entry: Entry, known_hash: str, layout: Layout) -> FileContent:
    reading = FileContent(path, entry.kind, entry.stamp)
    if entry.problem:
        reading.parsed.problem = Problem("unreadable", entry.problem)
    elif entry.kind == "conflict":
        message = (
            f'It is a sync-conflict copy of "{conflict_original(path)}". Merge it, then delete it.'
        )
        reading.parsed.problem = Problem("sync_conflict", message)
    elif entry.kind in READ_KINDS:
        try:
            _read_page(root, reading, known_hash, layout)
        except Unreadable as error:
            reading.parsed.problem = Problem("unreadable", str(error))
    elif not entry.stamp.startswith("0:"):
        reading.hash = entry.stamp.rpartition(":")[0]
    return reading


def read_batch(root: Path, layout: Layout, batch: Batch) -> list[FileContent]:
    return [read_entry(root, path, entry, known_hash, layout) for path, entry, known_hash in batch]


def _read_page(root: Path, reading: FileContent, known_hash: str, layout: Layout) -> None:
    age = time.time() - int(reading.stamp.split(":")[1]) / 1e9
    if abs(age) < MTIME_RESOLUTION:
        reading.stamp = "unsure"
    try:
        data = read_bytes(on_disk(root, reading.path))
    except OSError as error:
        reading.stamp = "unsure"
        if known_hash and isinstance(error, windows.InUse):  # Keep the indexed content.
            reading.hash, reading.unchanged = known_hash, True
            return
        raise Unreadable(f"It cannot be read: {error.strerror}.") from None
    reading.hash = digest(data)
    if reading.hash == known_hash:
        reading.unchanged = True
        return
    try:
        text = decode(data).text
        parse = parse_page if reading.kind == "page" else parse_canvas
        reading.parsed, reading.text = parse(reading.path, text, layout), text
    except NotText as error:
        raise Unreadable(f"It is not text: {error}.") from None
    except Exception as error:
        log.exception("%s could not be parsed", reading.path)
        raise Unreadable(f"It could not be parsed: {type(error).__name__}.") from None
