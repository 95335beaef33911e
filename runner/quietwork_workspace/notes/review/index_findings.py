"""The findings that the index alone can tell. They are updated without the sidecar."""

import json
import sqlite3
from collections.abc import Iterator
from datetime import datetime

from quietwork.extension import bulk_execute, to_ms
from quietwork_workspace.notes.index import pages

CATEGORY = "structural_maintenance"
# In a workspace this large where most pages are orphans, one finding stands for them all.
MANY_PAGES = 50

_Identity = tuple[str, str, str]
"""A page, a kind and a subject."""
_Details = tuple[int, str, str]
"""A line, a target and a message."""

_GIVEN = "json_each(?) AS given CROSS JOIN files ON files.id = given.value"
_COLUMNS = "findings.id, page, findings.kind, subject, line, target, message"
_OURS = "check_key IS NULL"


def link_message(status: str, style: str, target: str, fragment: str, reaches: str) -> str:
    if status == "broken_anchor":
        part = "block" if fragment.startswith("^") else "heading"
        return f"""{f'"{reaches}"' if target else "This page"} has no {part} "{fragment}"."""
    if style == "block":
        return f"No block has the id {target}."
    return f'No page or file is called "{target}".'


def update(db: sqlite3.Connection, file_ids: list[int], now: datetime) -> None:
    """Replace these files' broken links, broken anchors and problems. Links must be resolved."""
    ids = (json.dumps(file_ids),)
    query = f"""SELECT {_COLUMNS} FROM {_GIVEN} CROSS JOIN findings ON page = files.path
        WHERE {_OURS} AND (findings.kind != 'orphan' OR {pages.LINKED})"""
    _replace(db, db.execute(query, ids).fetchall(), dict(_problems(db, ids)), now)


def update_orphans(db: sqlite3.Connection, now: datetime) -> None:
    """This waits for its category's slot, as every new page begins as an orphan."""
    paths, total = pages.orphans(db), pages.count(db)
    wanted = {(path, "orphan", ""): (0, "", "No other page links here.") for path in paths}
    if total >= MANY_PAGES and 2 * len(paths) > total:
        message = f"{len(paths):,} of {total:,} pages have no link to them,"
        wanted = {("", "orphan", ""): (0, "", f"{message} so they are not listed one by one.")}
    query = f"SELECT {_COLUMNS} FROM findings WHERE category = ? AND kind = 'orphan' AND {_OURS}"
    _replace(db, db.execute(query, (CATEGORY,)).fetchall(), wanted, now)


def _problems(db: sqlite3.Connection, ids: tuple[str]) -> Iterator[tuple[_Identity, _Details]]:
    """A page's links come last first, so that a repeated one keeps its first line."""
    query = f"""SELECT files.path, problem_kind, problem_line, problem FROM {_GIVEN}
        WHERE problem NOT NULL"""
    for path, kind, line, message in db.execute(query, ids):
        yield (path, kind, ""), (line or 0, "", message)
    query = f"""SELECT files.path, line, status, style, substr(target, 1, 1000),
            substr(fragment, 1, 1000), reached.path
        FROM {_GIVEN} CROSS JOIN links INDEXED BY faulty_links ON source = files.id
        LEFT JOIN files AS reached ON reached.id = reaches
        WHERE status != 'ok' ORDER BY line DESC"""
    for path, line, status, style, target, fragment, reaches in db.execute(query, ids):
        subject = f"{target}#{fragment}" if status == "broken_anchor" else target
        message = link_message(status, style, target, fragment, reaches)
        yield (path, status, subject), (line, target, message)


def _replace(
    db: sqlite3.Connection,
    stored: list[tuple[int, str, str, str, int, str, str]],
    wanted: dict[_Identity, _Details],
    now: datetime,
) -> None:
    """Write only the differences, so that a finding keeps its id and its dismissal."""
    for finding_id, page, kind, subject, *details in stored:
        if (new := wanted.pop((page, kind, subject), None)) is None:
            db.execute("DELETE FROM findings WHERE id = ?", (finding_id,))
        elif new != tuple(details):
            statement = "UPDATE findings SET line = ?, target = ?, message = ? WHERE id = ?"
            db.execute(statement, (*new, finding_id))
    rows = [(*identity, *details, CATEGORY, to_ms(now)) for identity, details in wanted.items()]
    columns = "page, kind, subject, line, target, message, category, found"
    bulk_execute(db, f"INSERT INTO findings ({columns}) VALUES ...", sorted(rows))
