"""Converts between the Workspace service's messages and the notes database."""

import sqlite3
from datetime import datetime, timedelta
from typing import Any, get_args

from quietwork import InvalidInput
from quietwork.extension import MAX_PAGE_SIZE, unknown_name
from quietwork_proto.v1 import agent_pb2 as pb
from quietwork_server.control.messages import json_from
from quietwork_server.control.paging import MAX_MESSAGE_BYTES
from quietwork_workspace.ipc.broken_links import MAX_LINKS, list_links
from quietwork_workspace.notes import key_values
from quietwork_workspace.notes.index import marks, pages
from quietwork_workspace.notes.index.pages import IndexedPage, LinkChoice
from quietwork_workspace.notes.review import affected_pages, candidates, checks, edit_sessions
from quietwork_workspace.notes.review.findings import Finding
from quietwork_workspace.notes.review.submission import Edit, Proposal

MAX_MESSAGE_LENGTH = 1000
MAX_DETAIL_LENGTH = 20_000

_EDITS = ("replace_span", "set_field", "create_page")


def finding_from(found: pb.Finding, category: str, now: datetime) -> Finding:
    return Finding(
        category=category,
        kind=found.kind[:MAX_MESSAGE_LENGTH],
        page=found.page,
        line=max(0, found.line),
        target=found.target[:MAX_MESSAGE_LENGTH],
        message=found.message[:MAX_MESSAGE_LENGTH],
        detail=found.detail[:MAX_DETAIL_LENGTH],
        found_at=now,
    )


def proposal_from(message: pb.Proposal) -> Proposal:
    same = ("summary", "reason", "key", "score", "lasting", "repeatable", "brief", "drafted")
    return Proposal(
        edits=[_edit_from(edit) for edit in message.edits],
        **{name: getattr(message, name) for name in same},
        duplicate_key=message.duplicate_key,
        check_key=message.check_key,
        parts=list(message.parts),
    )


def _edit_from(edit: Any) -> Edit:
    if edit.kind not in _EDITS:
        raise InvalidInput(f"kind: {unknown_name('edit', edit.kind, _EDITS)}")
    value = json_from(edit.value_json or "null", "value")
    return Edit(edit.kind, edit.page, edit.hash, edit.start, edit.end, edit.text, edit.name, value)


def read_pages(request: Any, db: sqlite3.Connection) -> pb.ReadPagesReply:
    if request.links not in get_args(LinkChoice):
        raise InvalidInput(f"links: {unknown_name('choice', request.links, get_args(LinkChoice))}")
    if request.paths:
        found = pages.among(db, request.paths[:MAX_PAGE_SIZE])
    else:
        limit = max(1, min(request.limit, MAX_PAGE_SIZE))
        found = pages.after(db, request.after, limit)
    reply, bytes_left = pb.ReadPagesReply(), MAX_MESSAGE_BYTES
    for page in found:
        _fill_page(message := reply.pages.add(), db, page, request)
        if (bytes_left := bytes_left - message.ByteSize()) < 0:
            break
    return reply


def list_pages(request: pb.ListPagesRequest, db: sqlite3.Connection) -> pb.PageList:
    last, columns = pages.listed_after(db, request.after, request.fields, MAX_MESSAGE_BYTES // 3)
    return pb.PageList(columns=columns, last=last)


def list_broken_links(request: pb.ListBrokenLinksRequest, db: sqlite3.Connection) -> pb.BrokenLinks:
    return list_links(request, db, MAX_MESSAGE_BYTES)


def list_checks(category: str, since: int, db: sqlite3.Connection) -> pb.CheckList:
    changed = marks.since(db, since)
    reply = pb.CheckList(revision=key_values.get(db, "revision", 0), everything=changed is None)
    if changed is not None:
        reply.pages[:], reply.backlinks[:] = changed.get("page", []), changed.get("backlinks", [])
        reply.targets[:], reply.anchors[:] = changed.get("target", []), changed.get("anchors", [])
        reply.fields = "fields" in changed
    for key, digest, outcome, is_due in checks.listed(db, category, changed or {}):
        reply.checks.add(key=key, digest=digest, outcome_json=outcome, is_due=bool(is_due))
    return reply


def store_checks(
    request: pb.StoreChecksRequest, category: str, traversal: int, db: sqlite3.Connection
) -> None:
    checks.delete(db, category, request.dropped)
    for it in request.checks:
        checks.put(
            *(db, category, traversal),
            key=it.key,
            digest=it.digest,
            outcome=it.outcome_json,
            state=it.state_json,
            reads=it.reads,
        )
    if request.has_more:
        candidates.set_left_over(db, category, True)


def take_edit_session(edit_session: int, now: datetime, db: sqlite3.Connection) -> pb.EditSession:
    taken = edit_sessions.take(db, edit_session)
    if taken is None or not (page := pages.at(db, taken.source)):
        return pb.EditSession()
    days, dialect = (now - taken.began) / timedelta(days=1), key_values.get(db, "dialect", "plain")
    reply = pb.EditSession(before=taken.before, days=days, dialect=dialect)
    _fill_complete_page(reply.source, db, page)
    return reply


def look_up(request: pb.LookUpRequest, db: sqlite3.Connection) -> pb.LookUpReply:
    total = db.execute("SELECT count(*) FROM words_docsize").fetchone()[0]
    reply = pb.LookUpReply(
        counts=[affected_pages.count_pages(db, w) for w in request.counted], total=total
    )
    limit, bytes_left = min(request.limit, MAX_PAGE_SIZE), MAX_MESSAGE_BYTES
    ids = (
        affected_pages.look_up(db, request.phrases, request.near, limit) if request.phrases else []
    )
    found = (
        affected_pages.queue_affected(db, request.edit_session, ids)
        if request.edit_session
        else dict.fromkeys(ids, 0.0)
    )
    for file_id, closeness in found.items():
        if bytes_left > 0 and (page := pages.by_id(db, file_id)):
            _fill_complete_page(message := reply.pages.add(), db, page)
            reply.closeness.append(closeness)
            bytes_left -= message.ByteSize()
    return reply


def _fill_complete_page(message: pb.Page, db: sqlite3.Connection, page: IndexedPage) -> None:
    _fill_page(message, db, page, pb.ReadPagesRequest(links="all", text=True, fields=True))


def _fill_page(
    message: pb.Page,
    db: sqlite3.Connection,
    page: IndexedPage,
    request: Any,
) -> None:
    message.path, message.kind, message.hash = page.path, page.kind, page.hash
    message.title, message.role = page.title, page.role
    message.body_start = page.body_start
    if page.problem_kind is not None:
        problem = message.problem
        problem.kind, problem.page = page.problem_kind, page.path
        problem.line, problem.message = page.problem_line or 0, page.problem or ""
    if request.text:
        read = pages.editable_text if request.canvases else pages.text_of
        message.text = read(db, page.id) or ""
    if request.fields:
        message.fields_json, message.aliases_json = page.fields_json, page.aliases_json
    if request.linked_from:
        message.linked_from.extend(pages.linking_to(db, page.id, MAX_LINKS))
    links, add = pages.links_of(db, page.id, request.links)[:MAX_LINKS], message.links.add
    for style, target, fragment, line, start, end, field, status, reaches, _ in links:
        link = add(style=style, target=target, line=line, start=start, end=end, status=status)
        link.fragment, link.field, link.reaches = fragment, field, reaches
