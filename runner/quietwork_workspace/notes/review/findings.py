"""Stores findings: the problems that the agent reports. Reporting one again adds nothing."""

import json
import sqlite3
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from datetime import datetime

from quietwork import NotFound
from quietwork.extension import from_ms, to_ms
from quietwork_workspace.notes.review import dismissals, revalidation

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


def report(db: sqlite3.Connection, findings: Iterable[Finding], traversal: int) -> None:
    db.executemany(
        """INSERT INTO findings
            (category, kind, page, line, target, message, detail, found, traversal)
        VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)
        ON CONFLICT DO UPDATE SET detail = excluded.detail, traversal = excluded.traversal,
            dismissed = dismissed AND detail = excluded.detail""",
        [
            (
                f.category,
                f.kind,
                f.page,
                f.line,
                f.target,
                f.message,
                f.detail,
                to_ms(f.found_at),
                traversal,
            )
            for f in findings
        ],
    )


def delete_unreported(db: sqlite3.Connection, category: str, traversal: int) -> None:
    """Delete the category's findings that this traversal did not report again."""
    dismissals.carry_over(db, category, traversal)
    db.execute("DELETE FROM findings WHERE category = ? AND traversal < ?", (category, traversal))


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


def forget_page(db: sqlite3.Connection, path: str) -> None:
    """Delete a path's findings. Dismissed ones stay, in case the page was only renamed."""
    db.execute("DELETE FROM findings WHERE page = ? AND NOT dismissed", (path,))


def delete_fixed(db: sqlite3.Connection, file_ids: Collection[int]) -> None:
    """Delete the findings that the index shows to be fixed, without waiting for a traversal."""
    db.execute(
        """DELETE FROM findings WHERE id IN (
            SELECT findings.id FROM json_each(?) AS given
            CROSS JOIN files ON files.id = given.value CROSS JOIN findings ON page = files.path
            WHERE CASE
                WHEN findings.kind IN ('broken_link', 'broken_anchor') THEN NOT EXISTS (
                    SELECT 1 FROM links INDEXED BY links_by_source
                    WHERE source = files.id AND links.target = findings.target
                    AND coalesce(status, findings.kind) = findings.kind)
                WHEN findings.kind = 'orphan' THEN EXISTS (
                    SELECT 1 FROM links WHERE reaches = files.id AND source != files.id)
                WHEN findings.kind IN ('invalid_front_matter', 'unreadable')
                    THEN problem_kind IS NOT findings.kind
            END)""",
        (json.dumps(list(file_ids)),),
    )
