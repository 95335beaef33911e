"""The event log, which records what happened to each page and who did it."""

import difflib
import sqlite3
from dataclasses import dataclass, fields
from datetime import datetime

from quietwork.extension import from_ms, shrink, to_ms
from quietwork_markdown.spans import common_prefix_and_suffix

AUTONOMOUS = "autonomous_task"
MAX_TEXT_LENGTH = 100_000
MAX_PER_COLLAPSE = 2000
# Comparing lines takes quadratic time at worst.
MAX_LINES_COMPARED = 2000


@dataclass(frozen=True, slots=True, kw_only=True)
class Event:
    id: int = 0
    at: datetime
    kind: str
    page: str | None = None
    event_source: str
    source_ref: str | None = None
    origin: str | None = None
    message: str
    count: int = 1
    before: str | None = None
    after: str | None = None


@dataclass(frozen=True, slots=True, kw_only=True)
class EventFilter:
    page: str | None = None
    kind: str | None = None
    event_source: str | None = None
    source_ref: str | None = None
    since: datetime | None = None
    until: datetime | None = None
    before_id: int | None = None
    limit: int = 100


_NAMES = [field.name for field in fields(Event)]


def append(db: sqlite3.Connection, event: Event) -> int:
    cursor = db.execute(
        f"INSERT INTO events ({', '.join(_NAMES[1:])}) VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
        (
            *(to_ms(event.at), event.kind, event.page, event.event_source, event.source_ref),
            *(event.origin, event.message, event.count, _cut(event.before), _cut(event.after)),
        ),
    )
    return cursor.lastrowid or 0


def find(db: sqlite3.Connection, wanted: EventFilter) -> list[Event]:
    """The matching events, newest first."""
    conditions = {
        "page = ?": wanted.page,
        "kind = ?": wanted.kind,
        "event_source = ?": wanted.event_source,
        "source_ref = ?": wanted.source_ref,
        "+at >= ?": to_ms(wanted.since),
        "+at < ?": to_ms(wanted.until),
        "id < ?": wanted.before_id or 2**62,
    }
    given = {condition: value for condition, value in conditions.items() if value is not None}
    rows = db.execute(
        f"""SELECT {", ".join(_NAMES)} FROM events WHERE {" AND ".join(given)}
        ORDER BY id DESC LIMIT ?""",
        (*given.values(), wanted.limit),
    )
    return [Event(**{**dict(zip(_NAMES, row, strict=True)), "at": from_ms(row[1])}) for row in rows]


def collapse(db: sqlite3.Connection, older_than: datetime) -> int:
    """Replace a batch of old events with one summary for each page. Return how many were removed.

    Events behind an open re-validation entry are kept. Undo does not depend on the log.
    """
    rows = db.execute(
        """SELECT id, at, page FROM events WHERE at < ? AND kind != 'summary' AND NOT EXISTS (
            SELECT 1 FROM files JOIN revalidations ON source = files.id
            WHERE path = events.page AND at >= queued - 60000) LIMIT ?""",
        (to_ms(older_than), MAX_PER_COLLAPSE),
    ).fetchall()
    db.executemany("DELETE FROM events WHERE id = ?", [row[:1] for row in rows])
    by_page: dict[str, list[tuple[int, int]]] = {}
    for event_id, at, page in rows:
        if page is not None:
            by_page.setdefault(page, []).append((event_id, at))
    for page, removed in by_page.items():
        _summarise(db, page, removed)
    shrink(db)
    return len(rows)


def changed_lines(before: str, after: str) -> tuple[str, str]:
    """The lines that a change removed, and the lines that it added."""
    old, new = before.splitlines(keepends=True), after.splitlines(keepends=True)
    head, tail = common_prefix_and_suffix(old, new)
    old, new = old[head : len(old) - tail], new[head : len(new) - tail]
    if max(len(old), len(new)) > MAX_LINES_COMPARED:
        return "".join(old), "".join(new)
    steps = [s for s in difflib.SequenceMatcher(None, old, new).get_opcodes() if s[0] != "equal"]
    return (
        "".join(line for _, start, end, _, _ in steps for line in old[start:end]),
        "".join(line for _, _, _, start, end in steps for line in new[start:end]),
    )


def _summarise(db: sqlite3.Connection, page: str, removed: list[tuple[int, int]]) -> None:
    earlier = db.execute(
        "DELETE FROM events WHERE page = ? AND kind = 'summary' RETURNING id, at, count", (page,)
    ).fetchall()
    count = len(removed) + sum(row[2] for row in earlier)
    # The summary reuses the id of the last event that it replaces, so the log stays in order.
    event_id, at = max([*removed, *(row[:2] for row in earlier)])
    message = f"{count} older {'entry' if count == 1 else 'entries'}, to {from_ms(at):%Y-%m-%d}"
    db.execute(
        """INSERT INTO events (id, at, kind, page, event_source, source_ref, message, count)
        VALUES (?, ?, 'summary', ?, 'system', 'history_collapse', ?, ?)""",
        (event_id, at, page, message, count),
    )


def _cut(text: str | None) -> str | None:
    return text if text is None or len(text) <= MAX_TEXT_LENGTH else f"{text[:MAX_TEXT_LENGTH]}…"
