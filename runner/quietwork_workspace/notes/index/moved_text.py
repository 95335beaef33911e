"""Remembers the text of a heading or a page that links have lost, and finds where it went.

The author may paste the text before or after cutting it, and may retype a heading over several
saves. A row is kept for as long as a broken link asks for it.
"""

import json
import sqlite3
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import astuple, dataclass
from difflib import SequenceMatcher
from functools import cache, cached_property

from quietwork_markdown.dialects import Dialect
from quietwork_markdown.names import fold
from quietwork_markdown.paths import folder_of, join_path, stem_of
from quietwork_markdown.sections import (
    Sample,
    Section,
    anchor_key,
    body_of,
    phrases_of,
    section_at,
    sections_of,
)
from quietwork_workspace.notes import key_values
from quietwork_workspace.notes.index import marks, moves, pages

# Text that was pasted before it was cut is looked for in the pages of this many latest events.
RECENT_EVENTS = 50
NEIGHBOURS_COMPARED = 20


@dataclass(slots=True)
class _Row:
    """See the table `moved_text`."""

    id: int
    file: int | None
    key: str
    old_path: str
    sample: str
    is_new: bool
    new_file: int | None
    new_anchor: str


class _Text:
    """One version of a page."""

    def __init__(self, text: str, dialect: Dialect) -> None:
        self.body, self._dialect = body_of(text), dialect

    @cached_property
    def sections(self) -> list[Section]:
        return [] if self._dialect == "logseq" else sections_of(self.body, self._dialect)

    @cached_property
    def _phrases_by_section(self) -> list[set[int]]:
        return [phrases_of(self.under(section)) for section in self.sections]

    def under(self, section: Section) -> str:
        return self.body[section.body_start : section.end]

    def anchor_of(self, sample: Sample) -> str | None:
        """The anchor of the one section that has the text, or "" for the page as a whole."""
        holders = [
            (sample.similarity(phrases), section)
            for section, phrases in zip(self.sections, self._phrases_by_section, strict=True)
            if sample.is_in(phrases)
        ]
        if not holders:
            return "" if sample.is_in(phrases_of(self.body)) else None
        score, best = max(holders, key=lambda holder: holder[0])
        for other_score, other in holders:
            if (other.end <= best.start or best.end <= other.start) and other_score > 0.7 * score:
                return None
        is_whole = sample.similarity(phrases_of(self.body)) > score
        return "" if is_whole else anchor_key(best.slug)

    def successor(self, old: Section, before: "_Text") -> str | None:
        """The anchor that a section of an earlier version has now."""
        if anchor := self.anchor_of(Sample.of(before.under(old))):
            return anchor
        # Too short to recognise, or repeated: it must be unchanged, and in the same place.
        was, now = ([section.heading for section in text.sections] for text in (before, self))
        at = before.sections.index(old)
        for _, i, j, k, m in SequenceMatcher(None, was, now).get_opcodes():
            if i <= at < j and j - i == m - k:
                new = self.sections[k + at - i]
                if phrases_of(self.under(new)) == phrases_of(before.under(old)) and (
                    self._opening(new) == before._opening(old)
                ):
                    return anchor_key(new.slug)
        return None

    def _opening(self, section: Section) -> list[str]:
        """The words before its first subsection."""
        end = next((it.start for it in self.sections if it.start > section.start), section.end)
        return self.body[section.body_start : end].split()


def remember_page(db: sqlite3.Connection, path: str, text: str) -> None:
    """Call this when a page is deleted."""
    db.execute("DELETE FROM moved_text WHERE file IS NULL AND key = ? AND old_path = ?", _of(path))
    statement = "INSERT INTO moved_text (key, old_path, sample) VALUES (?, ?, ?)"
    db.execute(statement, (*_of(path), json.dumps(Sample.of(body_of(text)))))


def follow(db: sqlite3.Connection, dialect: Dialect) -> None:
    """Bring the table up to date with the `changes` table. Every link must already be resolved."""
    _remember_headings(db, dialect)
    _follow_later_saves(db, dialect)
    _look_in_other_pages(db, dialect)
    db.execute("UPDATE moved_text SET is_new = 0 WHERE is_new")
    _delete_unreferenced(db)


def of_heading(db: sqlite3.Connection, file_id: int, fragment: str) -> tuple[str, str] | None:
    """The path and anchor where a lost heading's text is. Both are empty if it is nowhere."""
    query = """SELECT coalesce(path, ''), new_anchor FROM moved_text
        LEFT JOIN files ON files.id = new_file WHERE file = ? AND key = ?"""
    row: tuple[str, str] | None = db.execute(query, (file_id, anchor_key(fragment))).fetchone()
    return row


def of_page(db: sqlite3.Connection, target: str, key: str) -> tuple[str, str]:
    """The path and anchor where the text of a broken link's deleted page is, or empty strings."""
    query = """SELECT old_path, coalesce(path, ''), new_anchor FROM moved_text
        LEFT JOIN files ON files.id = new_file WHERE file IS NULL AND key = ?"""
    found = [row[1:] for row in db.execute(query, (key,)) if pages.could_name(target, row[0])]
    return found[0] if len(found) == 1 else ("", "")


def _of(path: str) -> tuple[str, str]:
    return fold(stem_of(path)), path


def _broken_anchors(db: sqlite3.Connection, file_id: int) -> set[str]:
    query = "SELECT DISTINCT fragment FROM links WHERE reaches = ? AND +status = 'broken_anchor'"
    return {anchor_key(fragment) for (fragment,) in db.execute(query, (file_id,))}


def _remember_headings(db: sqlite3.Connection, dialect: Dialect) -> None:
    """Each starts at its own old place, from where `_follow_later_saves` takes it."""
    query = "SELECT file, before FROM changes WHERE before NOT NULL"
    for file_id, before in db.execute(query):
        if broken := _broken_anchors(db, file_id):
            had = {anchor for it in _Text(before, dialect).sections for anchor in it.anchors}
            db.executemany(
                """INSERT OR REPLACE INTO moved_text (file, key, new_file, new_anchor)
                VALUES (?, ?, ?, ?)""",
                ((file_id, anchor) * 2 for anchor in sorted(broken & had)),
            )


def _follow_later_saves(db: sqlite3.Connection, dialect: Dialect) -> None:
    """Keep up with text whose place is known, when its page is saved."""
    query = """SELECT file, before, text FROM changes CROSS JOIN texts USING (file)
        WHERE before NOT NULL AND EXISTS (SELECT 1 FROM moved_text WHERE new_file = changes.file)"""
    for file_id, *texts in db.execute(query).fetchall():
        before, after = (_Text(text, dialect) for text in texts)
        for row in _rows(db, "new_file = ?", file_id):
            old = section_at(before.sections, row.new_anchor)
            if old and section_at(after.sections, row.new_anchor):
                continue
            if old:
                row.sample = json.dumps(Sample.of(before.under(old)))
                anchor = after.successor(old, before)
            else:
                anchor = after.anchor_of(Sample(*json.loads(row.sample)))
            if anchor is None or (not anchor and row.file == file_id):
                row.new_file, row.is_new = None, True
            row.new_anchor = anchor or ""
            _store(db, row)


def _look_in_other_pages(db: sqlite3.Connection, dialect: Dialect) -> None:
    if not (rows := _rows(db, "new_file IS NULL")):
        return
    samples = [Sample(*json.loads(row.sample)) for row in rows]
    wanted_by, holders = defaultdict[int, list[int]](list), defaultdict[int, list[int]](list)
    for number, sample in enumerate(samples):
        for phrase in sample.phrases:
            wanted_by[phrase].append(number)
    for file_id, edited, is_saved in _edited_pages(db, any(row.is_new for row in rows)):
        phrases = phrases_of(body_of(edited))
        for number in {n for phrase in phrases & wanted_by.keys() for n in wanted_by[phrase]}:
            if (is_saved or rows[number].is_new) and samples[number].is_in(phrases):
                holders[number].append(file_id)
    boilerplate = cache(lambda folder: _boilerplate(db, folder))
    for number, (file_id, *others) in holders.items():
        row, sample = rows[number], samples[number]
        if others or not (page := pages.by_id(db, file_id)):
            continue
        text = _Text(pages.text_of(db, file_id) or "", dialect)
        phrases, common = phrases_of(text.body), boilerplate(folder_of(page.path))
        own = sample._replace(phrases=[it for it in sample.phrases if it not in common])
        if not own.is_in(phrases) or (anchor := text.anchor_of(sample)) is None:
            continue
        is_created = "SELECT 1 FROM changes WHERE file = ? AND before IS NULL"
        if row.file is None and (
            sample.similarity(phrases) >= 0.4 and db.execute(is_created, (file_id,)).fetchone()
        ):
            moves.remember(db, row.old_path, file_id)
            db.execute("DELETE FROM moved_text WHERE id = ?", (row.id,))
            _mark(db, "names", "")
        elif anchor or row.file != file_id:
            row.new_file, row.new_anchor = file_id, anchor
            _store(db, row)


def _edited_pages(db: sqlite3.Connection, with_recent: bool) -> Iterator[tuple[int, str, bool]]:
    """Each page's id and text, and whether this sync changed it."""
    return db.execute(
        """SELECT id, text, id IN (SELECT file FROM changes)
        FROM files CROSS JOIN texts ON file = id
        WHERE role NOT IN ('template', 'retired', 'drawing') AND id IN (
            SELECT file FROM changes UNION SELECT files.id FROM files WHERE path IN (
                SELECT page FROM events WHERE event_source = 'user' ORDER BY id DESC LIMIT ?))""",
        (RECENT_EVENTS * with_recent,),
    )


def _boilerplate(db: sqlite3.Connection, folder: str) -> set[int]:
    """The phrases that a page in this folder may have from a template, and that prove nothing."""
    select = "SELECT text FROM files CROSS JOIN texts ON file = id WHERE"
    neighbours = f"{select} path > ? AND path < ? || char(1114111) ORDER BY path LIMIT ?"
    counts, prefix = Counter[int](), join_path(folder, "")
    for (text,) in db.execute(neighbours, (prefix, prefix, NEIGHBOURS_COMPARED)):
        counts.update(phrases_of(text))
    templates = db.execute(f"{select} role = 'template' LIMIT ?", (NEIGHBOURS_COMPARED,))
    repeated = {phrase for phrase, count in counts.items() if count > 1}
    return repeated.union(*(phrases_of(text) for (text,) in templates))


def _rows(db: sqlite3.Connection, condition: str, *values: int) -> list[_Row]:
    return [_Row(*row) for row in db.execute(f"SELECT * FROM moved_text WHERE {condition}", values)]


def _store(db: sqlite3.Connection, row: _Row) -> None:
    db.execute("REPLACE INTO moved_text VALUES (?, ?, ?, ?, ?, ?, ?, ?)", astuple(row))
    if row.file is None:
        _mark(db, "target", row.key)
    elif page := pages.by_id(db, row.file):
        _mark(db, "anchors", page.path)


def _mark(db: sqlite3.Connection, kind: str, key: str) -> None:
    marks.add(db, [(kind, key)])
    key_values.bump(db, "revision")


def _delete_unreferenced(db: sqlite3.Connection) -> None:
    db.execute(
        """DELETE FROM moved_text WHERE file IS NULL AND NOT EXISTS (
            SELECT 1 FROM links INDEXED BY resolved_links
            WHERE links.key = moved_text.key AND status IS NOT NULL AND reaches IS NULL)"""
    )
    broken = cache(lambda file_id: _broken_anchors(db, file_id))
    rows = db.execute("SELECT id, file, key FROM moved_text WHERE file NOT NULL").fetchall()
    unused = [(number,) for number, file_id, key in rows if key not in broken(file_id)]
    db.executemany("DELETE FROM moved_text WHERE id = ?", unused)
