"""Full-text search on FTS5. A query is only ever words, never FTS5's syntax."""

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
# In letters: of a word's beginning, and of either part of a compound.
MIN_PART_LENGTH = 3

# These take 5 ms to compile, which a launch need not wait for.
_CHARACTER = f"[{UNSPACED}]"
_PIECE = f"([{UNSPACED}]+)|([^\\s{UNSPACED}]+)"


def spaced(text: str) -> str:
    """Text as the table has it, and as a phrase must be to match."""
    if text.isascii():
        return text
    return "".join(
        re.sub(_CHARACTER, r" \g<0> ", folded(piece)) for piece in split_into_chunks(text)
    )


def enqueue(db: sqlite3.Connection, file_ids: list[int]) -> None:
    """Adding words costs more than all else that a page needs, and no link check waits for it."""
    bulk_execute(db, "INSERT INTO unworded VALUES ...", list(zip(file_ids)))


async def catch_up(database: Database) -> None:
    while await database.write(_add_some):
        pass


def _add_some(db: sqlite3.Connection) -> int:
    """Add the words of some pages that are waiting, and return how many."""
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
    # Other spellings go last, where they break no phrase.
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
    """Compounds that end in a term, and stems that it runs a little past, as "documentat" does.

    This reads the whole vocabulary, so it is for a query of one word that has found nothing.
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
    """The line with the most of the terms, cut around the first."""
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
