"""Splits pages into chunks, stores and searches their vectors, and keeps the embedding backlog."""

import re
import sqlite3
from collections.abc import Sequence
from dataclasses import dataclass

from quietwork.extension import bulk_execute
from quietwork_markdown.stripping import strip_inline_markup
from quietwork_workspace.notes import key_values
from quietwork_workspace.notes.index.file_reading import digest

# About 128 tokens, which is what the default model was trained on.
CHUNK_LENGTH = 500
MAX_CHUNKS = 2000
MAX_CHUNKS_PER_BATCH = 16

_PARAGRAPH_BREAK = re.compile(r"\n[ \t]*\n|\n(?=#{1,6} )")


@dataclass(frozen=True, slots=True)
class ChunkBatch:
    """The next few chunks to embed for one page in the backlog."""

    entry: int
    file: int
    missing: list[str]
    current: frozenset[str]
    """The hashes of all the page's chunks."""
    last: bool


def chunks_of(title: str, body: str) -> list[str]:
    """Split a page. A heading starts a chunk, so an edit changes chunks only in its own section."""
    text = strip_inline_markup(re.sub(r"\r\n?", "\n", body[: MAX_CHUNKS * CHUNK_LENGTH]))
    chunks, text = [""], text.lstrip().removeprefix(f"# {title}\n")
    for paragraph in _PARAGRAPH_BREAK.split(text):
        words = " ".join(paragraph.split())
        for piece in re.findall(rf"\S.{{0,{CHUNK_LENGTH}}}(?=\s|$)|\S{{{CHUNK_LENGTH}}}", words):
            starts_section = piece.startswith("#") and len(chunks[-1]) > 100
            if starts_section or len(chunks[-1]) + len(piece) > CHUNK_LENGTH + 100:
                chunks.append("")
            chunks[-1] = f"{chunks[-1]} {piece.lstrip('# ')}".strip()
    return [f"{title}: {chunk}" for chunk in chunks[:MAX_CHUNKS] if chunk] or [title]


def hash_of(chunk: str) -> str:
    return digest(chunk.encode())[:16]


def enqueue(db: sqlite3.Connection, file_ids: list[int]) -> None:
    bulk_execute(db, "INSERT OR REPLACE INTO unembedded (file) VALUES ...", list(zip(file_ids)))


def forget(db: sqlite3.Connection, file_id: int) -> None:
    for table in ("unembedded", "vectors"):
        db.execute(f"DELETE FROM {table} WHERE file = ?", (file_id,))


def backlog(db: sqlite3.Connection) -> int:
    return int(db.execute("SELECT count(*) FROM unembedded").fetchone()[0])


def stored_model(db: sqlite3.Connection) -> str | None:
    """The model that the stored vectors are from, if there are any."""
    stored = db.execute("SELECT 1 FROM vectors LIMIT 1").fetchone()
    return stored and str(key_values.get(db, "embedding_model"))


def switch_model(db: sqlite3.Connection, model: str) -> None:
    """If the model has changed, embed every page again: two models' vectors cannot be compared."""
    if key_values.get(db, "embedding_model") != model:
        key_values.put(db, "embedding_model", model)
        db.execute("DELETE FROM vectors")
        db.execute("INSERT OR IGNORE INTO unembedded (file) SELECT file FROM texts")


def next_batch(db: sqlite3.Connection) -> ChunkBatch | None:
    row = db.execute(
        """SELECT unembedded.id, file, title, text, body_start
        FROM unembedded CROSS JOIN texts USING (file) CROSS JOIN files ON files.id = file
        ORDER BY unembedded.id DESC LIMIT 1"""
    ).fetchone()
    if row is None:
        return None
    entry, file_id, title, text, body_start = row
    chunks = {hash_of(chunk): chunk for chunk in chunks_of(title, text[body_start:])}
    stored = {key for (key,) in db.execute("SELECT hash FROM vectors WHERE file = ?", (file_id,))}
    missing = [chunk for key, chunk in chunks.items() if key not in stored]
    last = len(missing) <= MAX_CHUNKS_PER_BATCH
    return ChunkBatch(entry, file_id, missing[:MAX_CHUNKS_PER_BATCH], frozenset(chunks), last)


def store(db: sqlite3.Connection, batch: ChunkBatch, vectors: Sequence[bytes]) -> None:
    if not db.execute("SELECT 1 FROM unembedded WHERE file = ?", (batch.file,)).fetchone():
        return  # The page was deleted in the meantime.
    rows = [(batch.file, hash_of(c), v) for c, v in zip(batch.missing, vectors, strict=True)]
    db.executemany("INSERT OR REPLACE INTO vectors VALUES (?, ?, ?)", rows)
    # If the page was saved in the meantime, it has a new entry and stays in the backlog.
    if batch.last and db.execute("DELETE FROM unembedded WHERE id = ?", (batch.entry,)).rowcount:
        stored = db.execute("SELECT file, hash FROM vectors WHERE file = ?", (batch.file,))
        outdated = [row for row in stored if row[1] not in batch.current]
        db.executemany("DELETE FROM vectors WHERE file = ? AND hash = ?", outdated)


def nearest(db: sqlite3.Connection, query: bytes, min_cosine: float) -> dict[int, str]:
    """The pages that are similar enough, closest first, each with the hash of its closest chunk."""
    import numpy

    wanted = numpy.frombuffer(query, "<f2").astype("f4")
    best: dict[int, tuple[float, str]] = {}
    cursor = db.execute(
        "SELECT file, hash, vector FROM vectors WHERE length(vector) = ?", (len(query),)
    )
    while rows := cursor.fetchmany(4096):
        block = numpy.frombuffer(b"".join(row[2] for row in rows), "<f2").reshape(len(rows), -1)
        cosines = block.astype("f4") @ wanted
        for position in numpy.flatnonzero(cosines >= min_cosine):
            file_id, key, _ = rows[position]
            best[file_id] = max(
                best.get(file_id, (min_cosine, "")), (float(cosines[position]), key)
            )
    return {page: best[page][1] for page in sorted(best, key=lambda page: -best[page][0])}
