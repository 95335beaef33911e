"""The Control service's methods for notes: findings, candidates, search and the event log."""

from collections.abc import Awaitable
from dataclasses import asdict
from functools import partial
from typing import Any

from quietwork import InvalidInput
from quietwork.extension import MAX_PAGE_SIZE, check_count, to_ms, unknown_name
from quietwork_proto.v1 import control_pb2 as pb
from quietwork_server.control.messages import given, instant_from
from quietwork_server.control.paging import cursor_of, page_of, size_of
from quietwork_server.control.runner_service import RunnerControl
from quietwork_server.doctor import Check
from quietwork_server.ipc_server import IpcServer
from quietwork_workspace.notes.index import event_log
from quietwork_workspace.notes.index.event_log import Event, EventFilter
from quietwork_workspace.notes.review import candidates, findings, lessons
from quietwork_workspace.notes.review.amending import Amendment, PageText
from quietwork_workspace.notes.review.candidates import Candidate
from quietwork_workspace.notes.review.findings import Finding
from quietwork_workspace.runtime import Runtime


class NotesControl(RunnerControl):
    def __init__(self, workspace: Runtime, server: IpcServer) -> None:
        super().__init__(workspace.runner, server)
        self._workspace, self._database, self._server = workspace, workspace.database, server

    async def _diagnose(self) -> list[Check]:
        return await self._workspace.diagnose(self._server.check())

    async def RunOnce(self, request: pb.RunOnceRequest, context: Any) -> pb.Health:
        await self._workspace.run_once(request.only, embeddings=not request.no_embeddings)
        return self._health_message(self._runner.health())

    async def Search(self, request: pb.SearchRequest, context: Any) -> pb.SearchResponse:
        limit = check_count(request.limit or 10, "limit", most=MAX_PAGE_SIZE)
        hits, notice = await self._workspace.search(request.text, limit)
        return pb.SearchResponse(hits=[pb.Hit(**asdict(hit)) for hit in hits], notice=notice)

    async def ListCandidates(
        self, request: pb.ListCandidatesRequest, context: Any
    ) -> pb.ListCandidatesResponse:
        if (state := request.state or "pending") not in (states := (*candidates.STATES, "all")):
            raise InvalidInput(f"state: {unknown_name('state', state, states)}")
        found = await self._database.read(
            partial(
                candidates.find,
                state=None if state == "all" else state,
                category=given(request, "category"),
                after=cursor_of(request, int) or 0,
                limit=size_of(request),
            )
        )
        page, token = page_of(request, found, _candidate_message, lambda candidate: candidate.id)
        pending = await self._database.read(partial(candidates.count, state="pending"))
        return pb.ListCandidatesResponse(candidates=page, next_page_token=token, pending=pending)

    async def GetCandidate(self, request: pb.CandidateRequest, context: Any) -> pb.Candidate:
        read = partial(candidates.get, candidate_id=request.id)
        return _candidate_message(await self._database.read(read))

    async def AcceptCandidate(self, request: pb.CandidateRequest, context: Any) -> pb.Candidate:
        return await self._decided(self._workspace.review.accept(request.id))

    async def ReadCandidatePage(
        self, request: pb.ReadCandidatePageRequest, context: Any
    ) -> pb.CandidatePage:
        page = await self._workspace.review.read_page(request.id, request.page)
        return pb.CandidatePage(**page._asdict())

    async def AcceptAmended(self, request: pb.AcceptAmendedRequest, context: Any) -> pb.Candidate:
        edited = [PageText(page.page, page.text, page.version) for page in request.edited]
        amendment = Amendment(list(request.leave_out), edited)
        return await self._decided(self._workspace.review.accept_amended(request.id, amendment))

    async def RejectCandidate(self, request: pb.CandidateRequest, context: Any) -> pb.Candidate:
        return await self._decided(self._workspace.review.reject(request.id))

    async def UndoCandidate(self, request: pb.CandidateRequest, context: Any) -> pb.Candidate:
        return await self._decided(self._workspace.review.undo(request.id))

    async def _decided(self, deciding: Awaitable[Candidate]) -> pb.Candidate:
        try:
            return _candidate_message(await deciding)
        finally:
            self._workspace.changed()

    async def ListLessons(
        self, request: pb.ListLessonsRequest, context: Any
    ) -> pb.ListLessonsResponse:
        found = await self._database.read(lessons.learned)
        return pb.ListLessonsResponse(lessons=map(_lesson_message, found))

    async def ForgetLesson(self, request: pb.ForgetLessonRequest, context: Any) -> pb.Lesson:
        lesson = await self._database.write(partial(lessons.forget, lesson_id=request.id))
        self._workspace.changed()
        return _lesson_message(lesson)

    async def DismissFinding(
        self, request: pb.DismissFindingRequest, context: Any
    ) -> pb.DismissFindingResponse:
        await self._database.write(partial(findings.dismiss, finding_id=request.id))
        self._workspace.changed()
        return pb.DismissFindingResponse()

    async def ListFindings(
        self, request: pb.ListFindingsRequest, context: Any
    ) -> pb.ListFindingsResponse:
        counts = {} if request.page_token else await self._database.read(findings.counts)
        kinds = {*findings.KINDS, *counts}  # A host's own graph may report any kind.
        if request.HasField("kind") and request.kind not in kinds and not request.page_token:
            raise InvalidInput(f"kind: {unknown_name('kind', request.kind, kinds)}")
        found = await self._database.read(
            partial(
                findings.find,
                kind=given(request, "kind"),
                page=given(request, "page"),
                after=cursor_of(request, str, int, int),
                limit=size_of(request),
            )
        )
        page, token = page_of(request, found, _finding_message, lambda f: (f.page, f.line, f.id))
        return pb.ListFindingsResponse(findings=page, next_page_token=token, counts=counts)

    async def ListEvents(
        self, request: pb.ListEventsRequest, context: Any
    ) -> pb.ListEventsResponse:
        wanted = EventFilter(
            since=instant_from(given(request, "since_ms"), "since_ms"),
            until=instant_from(given(request, "until_ms"), "until_ms"),
            before_id=cursor_of(request, int),
            limit=size_of(request),
            **{
                name: given(request, name)
                for name in ("page", "kind", "event_source", "source_ref")
            },
        )
        events = await self._database.read(partial(event_log.find, wanted=wanted))
        page, token = page_of(request, events, _event_message, lambda event: event.id)
        return pb.ListEventsResponse(events=page, next_page_token=token)


def _finding_message(finding: Finding) -> pb.Finding:
    return pb.Finding(
        id=finding.id,
        kind=finding.kind,
        page=finding.page,
        line=finding.line or None,
        target=finding.target if finding.target or finding.kind == "broken_anchor" else None,
        message=finding.message,
        detail=finding.detail,
        category=finding.category,
        found_ms=to_ms(finding.found_at),
    )


def _lesson_message(lesson: lessons.Lesson) -> pb.Lesson:
    return pb.Lesson(id=lesson.id, category=lesson.category, text=lesson.text)


def _event_message(event: Event) -> pb.Event:
    same = ("id", "kind", "page", "event_source", "source_ref", "origin", "message", "count")
    return pb.Event(
        **{name: getattr(event, name) for name in same},
        at_ms=to_ms(event.at),
        before=event.before,
        after=event.after,
    )


def _candidate_message(candidate: Candidate) -> pb.Candidate:
    same = ("id", "category", "state", "pages", "summary", "diff", "reason", "origin", "kind")
    return pb.Candidate(
        **{name: getattr(candidate, name) for name in same},
        created_ms=to_ms(candidate.created_at),
        decided_ms=to_ms(candidate.decided_at),
    )
