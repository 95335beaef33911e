"""Full-text indexing and search with FTS5. A query is treated as words, never as FTS5 syntax."""

import re
import sqlite3
import unicodedata

from quietwork.extension import Database, bulk_execute
from quietwork_markdown.language.scripts import UNSPACED
from quietwork_markdown.language.vocabulary import QUERY_STOP_WORDS
from quietwork_markdown.paths import stem_of
from quietwork_markdown.ranges import split_into_chunks
from quietwork_workspace.notes.search.spelling import bare, folded, written_out

MAX_TERMS = 40
MAX_CHARACTERS_PER_COMMIT = 2_000_000
SNIPPET_LENGTH = 160
# The fewest letters in a prefix, or in either part of a compound word.
MIN_PART_LENGTH = 3

# These stay uncompiled, because compiling them would add 5 ms to start-up.
_CHARACTER = f"[{UNSPACED}]"
_PIECE = f"([{UNSPACED}]+)|([^\\s{UNSPACED}]+)"


def spaced(text: str) -> str:
    """Normalise text for the FTS table. A query phrase needs the same treatment to match."""
    if text.isascii():
        return text
    return "".join(
        re.sub(_CHARACTER, r" \g<0> ", folded(piece)) for piece in split_into_chunks(text)
    )


def enqueue(db: sqlite3.Connection, file_ids: list[int]) -> None:
    """Queue pages for full-text indexing, which is slow and not needed for link checks."""
    bulk_execute(db, "INSERT INTO unworded VALUES ...", list(zip(file_ids)))


async def catch_up(database: Database) -> None:
    while await database.write(_add_some):
        pass


def _add_some(db: sqlite3.Connection) -> int:
    """Index a batch of queued pages, and return how many."""
    rows, size = [], 0
    for file_id, path, title, text in db.execute(
        """SELECT file, path, title, text
        FROM unworded CROSS JOIN texts USING (file) CROSS JOIN files ON id = file"""
    ):
        rows.append((file_id, *_columns(path, title, text)))
        if (size := size + len(text) + 100) > MAX_CHARACTERS_PER_COMMIT:
            break
    db.executemany("DELETE FROM unworded WHERE file = ?", [row[:1] for row in rows])
    db.executemany("INSERT INTO words (rowid, title, body) VALUES (?, ?, ?)", rows)
    return len(rows)


def remove(db: sqlite3.Connection, file_id: int, path: str, title: str, text: str) -> None:
    if not db.execute("DELETE FROM unworded WHERE file = ?", (file_id,)).rowcount:
        statement = "INSERT INTO words (words, rowid, title, body) VALUES ('delete', ?, ?, ?)"
        db.execute(statement, (file_id, *_columns(path, title, text)))


def _columns(path: str, title: str, text: str) -> tuple[str, str]:
    names = title if title == stem_of(path) else f"{title} {stem_of(path)}"
    # Alternative spellings go last, so that they do not interrupt a phrase.
    first, second = (spaced(" ".join([part, *written_out(part)])) for part in (names, text))
    return first, second


def terms_of(query: str) -> list[str]:
    terms = []
    for run, word in re.findall(_PIECE, unicodedata.normalize("NFKC", query.replace("\0", " "))):
        terms += [run[i : i + 2] for i in range(max(1, len(run) - 1))] if run else [word]
    terms = [cut for term in terms if (cut := re.sub(r"^[\W_]+|[!-/:-@\[-`{-~]+$", "", term))]
    significant = [term for term in terms if term.lower() not in QUERY_STOP_WORDS] or terms
    return list(dict.fromkeys(significant))[:MAX_TERMS]


def matching(db: sqlite3.Connection, terms: list[str], limit: int) -> list[int]:
    """The ids of the pages with any of the terms, best first, and whole words before parts."""
    if not terms:
        return []
    spellings = [*terms, *written_out(" ".join(terms))]
    whole = [_phrase(term) for term in spellings]
    parts = [f"{_phrase(term)}*" for term in spellings if _may_be_a_part(term)]
    return _ranked(db, whole, parts, limit) or _ranked(db, _partial_matches(db, terms), [], limit)


def _phrase(term: str) -> str:
    return '"' + spaced(term).replace('"', '""') + '"'


def _may_be_a_part(term: str) -> bool:
    return len(term) >= MIN_PART_LENGTH and term[-MIN_PART_LENGTH:].isalpha()


def _ranked(db: sqlite3.Connection, whole: list[str], parts: list[str], limit: int) -> list[int]:
    if not whole:
        return []
    rows = db.execute(
        """SELECT rowid FROM words WHERE words MATCH ?
        ORDER BY rowid NOT IN (SELECT rowid FROM words WHERE words MATCH ?),
            bm25(words, 5, 1), rowid LIMIT ?""",
        (" OR ".join(whole + parts), " OR ".join(whole), limit),
    )
    return [file_id for (file_id,) in rows]


def _partial_matches(db: sqlite3.Connection, terms: list[str]) -> list[str]:
    """Find compounds that end in the term, and stems that it extends, as "documentat" does.

    This reads the whole vocabulary, so it is used only when a one-word query finds nothing.
    """
    if len(terms) > 1 or not _may_be_a_part(terms[0]):
        return []
    rows = db.execute(
        """SELECT term FROM vocabulary
        WHERE (length(term) >= length(:word) + :part AND substr(term, -length(:word)) = :word)
        OR (length(term) >= max(5, length(:word) - :part) AND instr(:word, term) = 1)
        ORDER BY doc DESC, term LIMIT :most""",
        {"word": bare(terms[0]), "part": MIN_PART_LENGTH, "most": MAX_TERMS},
    )
    return [_phrase(term) for (term,) in rows]


def snippet(body: str, terms: list[str], fallback: str) -> str:
    """The line that has the most terms, trimmed around the first of them."""
    stems = [bare(term)[: max(4, len(term) - 3)] for term in terms]
    lines = [line for line in body[:500_000].splitlines() if line.strip()]
    line = max(lines, key=lambda line: _count(stems, line), default="")
    plain = bare(line := " ".join(line.split()))
    places = [plain.find(stem) for stem in stems if stem in plain]
    if not _count(stems, line):
        line = " ".join((fallback or body[:1000]).split())
    start = line.rfind(" ", 0, max(0, min(places, default=0) - 40)) + 1
    start = max(start, min(places, default=0) - 80)
    cut = line[start : start + SNIPPET_LENGTH]
    return "…" * (start > 0) + cut + "…" * (start + SNIPPET_LENGTH < len(line))


def _count(stems: list[str], line: str) -> int:
    line = bare(" ".join([line, *written_out(line)]))
    return sum(stem in line for stem in stems)
