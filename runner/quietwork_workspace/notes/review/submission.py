"""Validates a proposed change and stores it as a candidate. Every candidate is created here."""

import json
import re
import sqlite3
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any, Literal, NamedTuple

from quietwork import InvalidInput, QuietworkError
from quietwork.extension import to_ms
from quietwork_markdown.front_matter import field_value
from quietwork_markdown.line_endings import match_line_endings
from quietwork_markdown.names import fold, without_md
from quietwork_markdown.paths import folder_of, is_hidden, kind_of, name_of
from quietwork_markdown.spans import Span, apply_spans, sort_spans, unified_diff
from quietwork_workspace.notes import key_values
from quietwork_workspace.notes.index import deleted_pages, pages
from quietwork_workspace.notes.index.file_reading import digest
from quietwork_workspace.notes.index.filesystem import MAX_PAGE_BYTES
from quietwork_workspace.notes.index.scanner import Ignored
from quietwork_workspace.notes.review import candidates, lessons, revalidation, safety_checks
from quietwork_workspace.notes.review.canvas_checks import is_canvas
from quietwork_workspace.notes.review.edits import Change, EditConflict, fields_of

MAX_PAGES = 500
MAX_DIFF_LENGTH = 200_000

# Names that some operating system would refuse, or treat as a device.
_UNPORTABLE = re.compile(
    r'[<>:"\\|?*\x00-\x1f\x7f]|[ .](/|$)|(^|/) '
    r"|(^|/)(con|conin\$|conout\$|prn|aux|nul|(com|lpt)[\d¹²³]) *[./]",
    re.I,
)

Verdict = Literal["new", "known", "decided", "outdated"]


class NotAllowed(QuietworkError):
    """The submitter lacks a capability that the edit needs, or the path may not be edited."""


class Edit(NamedTuple):
    kind: Literal["replace_span", "set_field", "create_page"]
    page: str
    hash: str = ""
    start: int = 0
    end: int = 0
    text: str = ""
    name: str = ""
    value: Any = None


@dataclass(frozen=True, kw_only=True)
class Proposal:
    summary: str
    edits: Sequence[Edit]
    reason: str = ""
    key: str = ""
    """Identifies the change. The default is a hash of the text that it removes and adds."""
    score: float = 0
    lasting: bool = False
    """Keep the candidate even if a later traversal does not submit it again."""
    repeatable: bool = False
    """Allow the same change again after an accept, because the same mistake can recur."""
    brief: str = ""
    """The context that a model needs to draft this change, if a model could."""
    drafted: bool = False
    duplicate_key: str = ""
    """A key prefix. A candidate under it with the same summary and reason is a duplicate."""
    check_key: str = ""
    """The check that gives it. A draft has none, and keeps that of the candidate it replaces."""
    parts: Sequence[str] = ()
    """The keys of the repairs that it combines. A rejection holds for these, and not for `key`."""


@dataclass(frozen=True, kw_only=True)
class Submitter:
    category: str
    capabilities: Collection[str]
    traversal: int
    ignored: Ignored
    built_in: bool = False

    @property
    def origin(self) -> str:
        return "imported" if "fetch" in self.capabilities else "agent"

    def require(self, capability: str) -> None:
        if capability not in self.capabilities:
            raise NotAllowed(f"{self.category} lacks the capability {capability}")


def submit(db: sqlite3.Connection, by: Submitter, proposal: Proposal, now: datetime) -> Verdict:
    """Store the proposal as a hidden candidate. Submitting the same proposal again adds nothing.

    Raise `HarmfulEdit` if it would damage a page.
    """
    for edit in proposal.edits:
        by.require("create_page" if edit.kind == "create_page" else "edit_page")
        may_be_canvas = by.built_in and edit.kind == "replace_span"
        check_page_path(edit.page, by.ignored, new=edit.kind == "create_page", canvas=may_be_canvas)
        is_wanted_page = edit.kind == "create_page" and by.built_in and by.origin == "agent"
        if is_wanted_page and deleted_pages.contains(db, edit.page):
            return "decided"
    if proposal.key and (verdict := _existing_verdict(db, by, proposal, proposal.key)):
        return verdict
    try:
        changes = _changes(db, by, proposal)
        if changes is None:
            return "outdated"
        diff, substance = _diff_and_hash(db, by, changes)
    except EditConflict as error:
        raise InvalidInput(f"the edit cannot be made: {error}") from None
    # A proposal with a brief may be empty until a model drafts it. An empty draft is refused, so
    # that it cannot replace a real candidate.
    if not substance and (proposal.drafted or not proposal.brief):
        raise InvalidInput("edits: they change nothing")
    key, brief = proposal.key or substance, proposal.brief
    if not proposal.key and (verdict := _existing_verdict(db, by, proposal, key)):
        return verdict
    old = db.execute(
        f"""SELECT id, state, substance, drafted AND brief = ?, check_key FROM candidates
        WHERE category = ? AND key = ? AND {candidates.OPEN}""",
        (brief, by.category, key),
    ).fetchone()
    check_key = old[4] if old and proposal.drafted else proposal.check_key
    parts = json.dumps(list(proposal.parts)) if proposal.parts else None
    keeps_draft = bool(old and old[3] and not proposal.drafted)
    if old and old[1] != "stale" and (keeps_draft or old[2] == substance):
        db.execute(
            """UPDATE candidates SET traversal = ?, score = ?, brief = ?, drafted = ?,
                checked = NULL, check_key = ?, parts = ? WHERE id = ?""",
            (
                by.traversal,
                proposal.score,
                brief,
                keeps_draft or proposal.drafted,
                check_key,
                parts,
                old[0],
            ),
        )
        if old[2] == substance:
            db.execute("UPDATE candidates SET diff = ? WHERE id = ?", (diff, old[0]))
            candidates.set_changes(db, old[0], changes)
        return "known"
    # In a large workspace most candidates are never shown, so their safety checks are put off.
    # `recheck` runs before one is shown.
    may_be_shown = not by.built_in or old or proposal.lasting or proposal.drafted
    checked = None
    if may_be_shown or not candidates.is_outranked(db, by.category, by.traversal, proposal.score):
        proposer = _proposer(by.category, by.built_in, proposal.drafted, by.origin)
        safety_checks.check(db, changes, proposer)
        checked = key_values.get(db, "revision")
    # Different edits get a new id, so that the user always accepts exactly what they were shown.
    if old:
        db.execute("DELETE FROM candidates WHERE id = ?", (old[0],))
    cursor = db.execute(
        """INSERT INTO candidates (category, key, state, origin, summary, reason, score, lasting,
            brief, drafted, substance, diff, traversal, created, checked, check_key, parts)
        VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)""",
        (
            *(by.category, key, "pending" if old and old[1] == "pending" and substance else "held"),
            *(by.origin, _one_line(proposal.summary), proposal.reason[:5000]),
            *(proposal.score, proposal.lasting, brief, proposal.drafted, substance),
            *(diff, by.traversal, to_ms(now), checked, check_key, parts),
        ),
    )
    candidates.set_changes(db, cursor.lastrowid or 0, changes)
    return "new"


def recheck(db: sqlite3.Connection, candidate_id: int, built_in: Collection[str]) -> None:
    """Run the safety checks against the current pages. Raise `EditConflict` if they fail."""
    if changes := candidates.changes_of(db, candidate_id):
        safety_checks.check(db, changes, proposer_of(db, candidate_id, built_in))


def is_checked(db: sqlite3.Connection, candidate_id: int) -> bool:
    """Whether the candidate passed the safety checks, and nothing has changed since."""
    query = "SELECT 1 FROM candidates WHERE id = ? AND checked = ?"
    return bool(db.execute(query, (candidate_id, key_values.get(db, "revision"))).fetchone())


def proposer_of(
    db: sqlite3.Connection, candidate_id: int, built_in: Collection[str]
) -> safety_checks.Proposer:
    query = "SELECT category, drafted, origin FROM candidates WHERE id = ?"
    if (row := db.execute(query, (candidate_id,)).fetchone()) is None:
        raise EditConflict("it has been withdrawn")
    return _proposer(row[0], row[0] in built_in, *row[1:])


def join_diffs(diffs: Iterable[str]) -> str:
    diff = "".join(diffs)
    return (
        diff
        if len(diff) <= MAX_DIFF_LENGTH
        else f"{diff[:MAX_DIFF_LENGTH]}\n… (the diff is cut here)\n"
    )


def check_page_path(path: str, ignored: Ignored, *, new: bool, canvas: bool = False) -> None:
    """Raise `NotAllowed` unless `path` is a valid place for a page, or with `canvas` for either."""
    parts = path.split("/")
    if {"", ".", ".."} & set(parts) or (new and _UNPORTABLE.search(path)):
        raise NotAllowed(f"{path!r} is not a plain path inside the workspace")
    if is_hidden(path) or path in ignored:
        raise NotAllowed(f"{path!r} is hidden or ignored")
    if kind_of(parts[-1]) != "page" and not (canvas and is_canvas(path)):
        raise NotAllowed(f"{path!r} is not a Markdown page")
    if new and (len(parts) > 20 or max(len(part.encode()) for part in parts) > 240):
        raise NotAllowed(f"{path[:80]!r}… is too long for a file's name")


def _proposer(category: str, built_in: bool, drafted: bool, origin: str) -> safety_checks.Proposer:
    return safety_checks.Proposer(
        built_in, drafted, origin == "imported", category == revalidation.CATEGORY
    )


def _existing_verdict(
    db: sqlite3.Connection, by: Submitter, proposal: Proposal, key: str
) -> Verdict | None:
    """The verdict that an earlier candidate or a lesson already gives this proposal, if any."""
    rows = db.execute(
        "SELECT state FROM candidates WHERE category = ? AND key = ?", (by.category, key)
    )
    states = {state for (state,) in rows}
    duplicates = """SELECT 1 FROM candidates WHERE category = :category AND key >= :twin
        AND key < :twin || '!' AND summary = :summary AND instr(reason, :reason) = 1"""
    parameters = {
        "category": by.category,
        "twin": proposal.duplicate_key,
        "reason": proposal.reason[:5000],
    }
    parameters["summary"] = _one_line(proposal.summary)
    if proposal.duplicate_key and not states and db.execute(duplicates, parameters).fetchone():
        return "known"
    if (
        candidates.rejected_parts(db, by.category, proposal.parts)
        if proposal.parts
        else "rejected" in states
    ):
        return "decided"
    if "accepted" in states and not proposal.repeatable:
        return "decided"
    if lessons.rules_out(db, by.category, key, proposal.score):
        return "decided"
    return "known" if proposal.lasting and not proposal.drafted and states else None


def _one_line(summary: str) -> str:
    return " ".join(summary.split())[:300]


def _is_taken(db: sqlite3.Connection, by: Submitter, path: str, proposal: Proposal) -> bool:
    """Whether a file, or another lasting candidate for a new page, already has this path."""
    name = without_md(fold(path))
    # An outside source chooses an import's name, so it must not be one that the notes use or link
    # to.
    used = """SELECT 1 FROM names WHERE key = :key UNION ALL
        SELECT 1 FROM links JOIN files ON files.id = source
        WHERE key = :key AND status IS NOT NULL AND instr(path, :folder) != 1"""
    parameters = {"key": name_of(name), "folder": f"{folder_of(path)}/"}
    if by.origin == "imported" and db.execute(used, parameters).fetchone():
        return True
    files = "SELECT 1 FROM names WHERE key = ? AND name = ? AND rank = 0"
    claims = f"""SELECT 1 FROM candidate_pages JOIN candidates ON id = candidate
        WHERE file IS NULL AND path = ? COLLATE NOCASE AND {candidates.OPEN} AND key != ?"""
    return bool(
        db.execute(files, (name_of(name), name)).fetchone()
        or (
            proposal.lasting
            and proposal.key
            and db.execute(claims, (path, proposal.key)).fetchone()
        )
    )


def _changes(db: sqlite3.Connection, by: Submitter, proposal: Proposal) -> list[Change] | None:
    """Group the edits by page. Return None if a page has changed since the submitter read it."""
    changes: dict[str, Change] = {}
    hashes: dict[str, str] = {}
    for edit in proposal.edits:
        if edit.kind == "create_page":
            if edit.page in changes or _is_taken(db, by, edit.page, proposal):
                return None
            changes[edit.page] = Change(edit.page, spans=[Span(0, 0, edit.text)])
            continue
        if hashes.get(edit.page) != edit.hash:
            page = pages.at(db, edit.page)
            text = pages.editable_text(db, page.id) if page and page.hash == edit.hash else None
            if page is None or text is None:
                return None
            changes.setdefault(edit.page, Change(edit.page, page.id, text))
            hashes[edit.page] = edit.hash
        change = changes[edit.page]
        base = change.base or ""
        if by.category == revalidation.CATEGORY and not revalidation.is_queued(
            db, change.file or 0
        ):
            raise NotAllowed(f"{edit.page!r} is not on the re-validation queue")
        if edit.kind == "set_field":
            change.fields[edit.name] = edit.value
        elif 0 <= edit.start <= edit.end <= len(base):
            change.spans.append(Span(edit.start, edit.end, match_line_endings(edit.text, base)))
        else:
            raise EditConflict(f"{edit.start} to {edit.end} is not a span of {edit.page!r}")
    if len(changes) > MAX_PAGES:
        raise EditConflict(f"it is past the limit of {MAX_PAGES} pages")
    return list(changes.values())


def _diff_and_hash(db: sqlite3.Connection, by: Submitter, changes: list[Change]) -> tuple[str, str]:
    """Return the diff, and a hash of the text that is removed and added."""
    diffs, substance = [], []
    for change in changes:
        base = change.base or ""
        spans = change.spans_for(base, properties=key_values.get(db, "dialect") == "logseq")
        after, _ = apply_spans(base, spans)
        if len(after.encode()) > MAX_PAGE_BYTES:
            raise EditConflict(f"{change.path!r} would be past the limit of 10 MB")
        # Compare the field itself, because a span can set it as well as `set_field` can.
        old, new = (field_value(fields_of(text), "superseded_by") for text in (base, after))
        if old != new:
            by.require("retire_page")
        if after != change.base:
            diffs.append(unified_diff(change.path, change.base, after))
            pairs = [(base[start:end], text) for start, end, text in sort_spans(change.spans)]
            substance.append((change.file or change.path, pairs, change.fields))
    return join_diffs(diffs), digest(json.dumps(substance).encode()) if substance else ""
