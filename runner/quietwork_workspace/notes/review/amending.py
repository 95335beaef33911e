"""Applies the user's amendments to a candidate: pages left out, and text that they edited."""

import difflib
import re
import sqlite3
from collections.abc import Collection, Iterable, Sequence
from itertools import accumulate
from typing import NamedTuple

from quietwork import InvalidInput
from quietwork_markdown.line_endings import match_line_endings
from quietwork_markdown.spans import MAX_COMPARED, Span, apply_spans, common_prefix_and_suffix
from quietwork_workspace.notes import key_values
from quietwork_workspace.notes.index.file_reading import digest
from quietwork_workspace.notes.index.filesystem import MAX_PAGE_BYTES
from quietwork_workspace.notes.index.pages import editable_text
from quietwork_workspace.notes.review import candidates, safety_checks, submission
from quietwork_workspace.notes.review.canvas_checks import is_canvas
from quietwork_workspace.notes.review.edits import Change, EditConflict

_LINE = re.compile(r"[^\r\n]*(?:\r\n?|\n)|[^\r\n]+")


class PageText(NamedTuple):
    page: str
    text: str
    version: str
    line: int = 0


class Amendment(NamedTuple):
    leave_out: Sequence[str] = ()
    edited: Sequence[PageText] = ()


def proposed(db: sqlite3.Connection, candidate_id: int, page: str) -> PageText:
    changes = {change.path: change for change in candidates.changes_of(db, candidate_id)}
    _check_named(candidate_id, [page], changes)
    now, then = _texts(db, changes[page])
    same, _ = common_prefix_and_suffix(_lines(now), _lines(then))
    return PageText(page, match_line_endings(then, "\n"), _version(now), same + 1)


def amended(
    db: sqlite3.Connection, candidate_id: int, amendment: Amendment, built_in: Collection[str]
) -> list[Change]:
    """Return the amended changes. Raise `EditConflict` if they fail the safety checks."""
    changes = candidates.changes_of(db, candidate_id)
    edited = {page.page: page for page in amendment.edited}
    _check_named(candidate_id, [*amendment.leave_out, *edited], {c.path for c in changes})
    for page in edited.keys() & amendment.leave_out:
        raise InvalidInput(f"{page} is both edited and left out.")
    kept = [change for change in changes if change.path not in amendment.leave_out]
    proposer = submission.proposer_of(db, candidate_id, built_in)
    safety_checks.check(db, kept, proposer)
    if edited:
        # The user may change more than a category may, but their text must not break anything else.
        whole = [_in_whole_lines(db, change, edited.get(change.path)) for change in kept]
        safety_checks.check(db, whole, proposer._replace(built_in=False, drafted=False))
        kept = [new if old.path in edited else old for old, new in zip(kept, whole, strict=True)]
    if not (kept := [change for change in kept if change.spans or change.fields]):
        raise InvalidInput(f"that leaves nothing of candidate {candidate_id}. Reject it instead.")
    return kept


def _check_named(candidate_id: int, named: Iterable[str], pages: Collection[str]) -> None:
    for page in named:
        if page not in pages:
            some = ", ".join(sorted(pages)[:10]) + ", …" * (len(pages) > 10)
            raise InvalidInput(f'candidate {candidate_id} has no page "{page}". It has {some}.')


def _texts(db: sqlite3.Connection, change: Change) -> tuple[str, str]:
    """The page's current text, and its text after the change."""
    if change.base is None:
        return "", change.spans[0].text
    text = editable_text(db, change.file)
    try:
        if text is None:
            raise EditConflict("it is gone")
        spans = change.spans_for(text, properties=key_values.get(db, "dialect") == "logseq")
    except EditConflict as error:
        raise EditConflict(f"{change.path}: {error}") from None
    return text, apply_spans(text, spans)[0]


def _in_whole_lines(db: sqlite3.Connection, change: Change, edit: PageText | None) -> Change:
    if edit is None and is_canvas(change.path):
        return change
    now, then = _texts(db, change)
    if edit is not None:
        if edit.version != _version(now):
            raise EditConflict(f"{change.path}: it has been saved since you began to edit it")
        if "\0" in edit.text or not edit.text.strip() or len(edit.text.encode()) > MAX_PAGE_BYTES:
            raise InvalidInput(f"{change.path}: expected text, not empty and of at most 10 MB.")
        then = edit.text
    if change.base is None:
        return Change(change.path, spans=[Span(0, 0, match_line_endings(then, "\n"))])
    return Change(change.path, change.file, now, _changed_lines(now, then))


def _changed_lines(now: str, then: str) -> list[Span]:
    """The spans that turn `now` into `then`. A difference in line endings alone is ignored."""
    starts = list(accumulate(map(len, _LINE.findall(now)), initial=0))
    old, new = _lines(now), _lines(then)
    head, tail = common_prefix_and_suffix(old, new)
    old, new = old[head : len(old) - tail], new[head : len(new) - tail]
    blocks = [(0, len(old), 0, len(new))]
    if max(len(old), len(new)) <= MAX_COMPARED:
        steps = difflib.SequenceMatcher(None, old, new).get_opcodes()
        blocks = [step[1:] for step in steps if step[0] != "equal"]
    return [
        Span(starts[head + i], starts[head + j], match_line_endings("".join(new[k:m]), now))
        for i, j, k, m in blocks
    ]


def _lines(text: str) -> list[str]:
    return _LINE.findall(match_line_endings(text, "\n"))


def _version(text: str) -> str:
    return digest(text.encode())
