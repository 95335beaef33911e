"""Stores findings: the problems that the agent reports.

A finding is identified by its kind, its page and its subject. So it keeps its id and its dismissal
when its line moves, its page is renamed, or its message changes.
"""

import sqlite3
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime

from quietwork import NotFound
from quietwork.extension import from_ms, to_ms
from quietwork_workspace.notes.finding_subjects import subject_of
from quietwork_workspace.notes.review import checks, revalidation

KINDS = (
    *("broken_link", "broken_anchor", "orphan", "type_drift", "invalid_front_matter"),
    *("sync_conflict", "unreadable", "stale", "duplicate"),
)


@dataclass(frozen=True, slots=True, kw_only=True)
class Finding:
    id: int = 0
    category: str
    kind: str
    page: str
    line: int = 0
    target: str = ""
    message: str
    detail: str = ""
    found_at: datetime


def report(
    db: sqlite3.Connection, findings: Iterable[Finding], traversal: int, check_key: str = ""
) -> None:
    """Store the findings. Where a page has several with one subject, their messages pair them."""
    left = list(findings)
    for only_exact in (True, False):
        unmatched, left = left, []
        for new in unmatched:
            known = _match(db, new, traversal, only_exact)
            if known is None and only_exact:
                left.append(new)
                continue
            subject = subject_of(new.kind, new.target, new.message)
            db.execute(
                """INSERT INTO findings (id, category, kind, found,
                    page, subject, line, target, message, detail, traversal, check_key)
                VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)
                ON CONFLICT DO UPDATE SET dismissed = dismissed AND detail = excluded.detail,
                    page = excluded.page, subject = excluded.subject, line = excluded.line,
                    target = excluded.target, message = excluded.message, detail = excluded.detail,
                    traversal = excluded.traversal, check_key = excluded.check_key""",
                (
                    *(known, new.category, new.kind, to_ms(new.found_at), new.page, subject),
                    *(new.line, new.target, new.message, new.detail, traversal, check_key),
                ),
            )


def _match(db: sqlite3.Connection, new: Finding, traversal: int, only_exact: bool) -> int | None:
    """The id of the stored finding that this one repeats."""
    query = """SELECT id, line, message, traversal FROM findings
        WHERE page = ? AND kind = ? AND subject = ? AND category = ? ORDER BY abs(line - ?), id"""
    pairs = [(new.page, new.target), *[(new.target, new.page)] * (new.kind == "duplicate")]
    rows = [
        row
        for page, target in pairs  # Either of two duplicates may be reported.
        for row in db.execute(
            query,
            (page, new.kind, subject_of(new.kind, target, new.message), new.category, new.line),
        )
    ]
    same = (row for row in rows if row[1:3] == (new.line, new.message))
    unclaimed = [] if only_exact else [row for row in rows if row[3] < traversal]
    moved = (row for row in unclaimed if row[2] == new.message or len(unclaimed) == 1)
    found: int | None = next(same, next(moved, [None]))[0]
    return found


def delete_outdated(db: sqlite3.Connection, category: str, traversal: int) -> None:
    """At a traversal's end. The findings of `index_findings` have no check, and are left alone."""
    db.execute(
        f"""DELETE FROM findings WHERE category = :category AND check_key NOT NULL
        AND NOT {checks.is_current("findings")}""",
        {"category": category, "traversal": traversal},
    )


def find(
    db: sqlite3.Connection,
    *,
    kind: str | None = None,
    page: str | None = None,
    after: tuple[str, int, int] | None = None,
    limit: int = 100,
) -> list[Finding]:
    """List findings by page, line and id. `after` holds those of the last one seen."""
    rows = db.execute(
        f"""SELECT id, category, kind, page, line, target, message, detail, found FROM findings
        WHERE NOT dismissed AND (page, line, id) > (?, ?, ?) AND kind = coalesce(?, kind)
        AND {"? IS NULL" if page is None else "page = ?"} ORDER BY page, line, id LIMIT ?""",
        (*(after or ("", -1, 0)), kind, page, limit),
    )
    return [
        Finding(
            id=row[0],
            category=row[1],
            kind=row[2],
            page=row[3],
            line=row[4],
            target=row[5],
            message=row[6],
            detail=row[7],
            found_at=from_ms(row[8]),
        )
        for row in rows
    ]


def counts(db: sqlite3.Connection, category: str | None = None) -> dict[str, int]:
    rows = db.execute(
        """SELECT kind, count(*) FROM findings
        WHERE NOT dismissed AND category = coalesce(?, category) GROUP BY kind""",
        (category,),
    )
    return dict(rows.fetchall())


def dismiss(db: sqlite3.Connection, finding_id: int) -> None:
    rows = db.execute(
        "UPDATE findings SET dismissed = 1 WHERE id = ? RETURNING category, page, target",
        (finding_id,),
    ).fetchall()
    if not rows:
        raise NotFound(f"no finding {finding_id}.")
    if rows[0][0] == revalidation.CATEGORY:
        revalidation.resolve(db, *rows[0][1:])


def on_path_changed(db: sqlite3.Connection, old: str, new: str | None) -> None:
    """Follow a file that was renamed. For a deleted one, keep dismissals in case it comes back."""
    if new is None:
        db.execute("DELETE FROM findings WHERE page = ? AND NOT dismissed", (old,))
        return
    db.execute("UPDATE findings SET page = ? WHERE page = ?", (new, old))
    db.execute(
        """UPDATE findings INDEXED BY dismissed_findings
        SET target = iif(target = :old, :new, target),
            subject = replace(subject, :quoted_old, :quoted_new)
        WHERE dismissed AND check_key NOT NULL AND instr(subject, :quoted_old)""",
        {"old": old, "new": new, "quoted_old": f'"{old}"', "quoted_new": f'"{new}"'},
    )
