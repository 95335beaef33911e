"""The part of Control that needs a workspace."""

import asyncio
from collections.abc import Sequence
from functools import partial
from typing import Any, Protocol

from quietwork import doctor
from quietwork.core.durations import to_ms
from quietwork.core.errors import InvalidInput, no_such
from quietwork.database import Database
from quietwork.ipc.messages import given, health_message, instant_from
from quietwork.ipc.paging import cursor_of, page_of, size_of
from quietwork.ipc.runner_control import RunnerControl
from quietwork.notes import event_log, findings
from quietwork.notes.event_log import Event, EventFilter
from quietwork.notes.findings import Finding
from quietwork.runner import TaskRunner
from quietwork_proto.v1 import control_pb2 as pb


class OpenWorkspace(Protocol):
    runner: TaskRunner
    database: Database

    async def run_once(self, only: Sequence[str]) -> None: ...
    async def diagnose(self) -> list[doctor.Check]: ...


class WorkspaceControl(RunnerControl):
    def __init__(self, workspace: OpenWorkspace, stop_requested: asyncio.Event) -> None:
        super().__init__(workspace.runner, stop_requested)
        self._workspace, self._database = workspace, workspace.database

    async def _diagnose(self) -> list[doctor.Check]:
        return await self._workspace.diagnose()

    async def RunOnce(self, request: pb.RunOnceRequest, context: Any) -> pb.Health:
        await self._workspace.run_once(request.only)
        return health_message(self._runner.health())

    async def ListFindings(
        self, request: pb.ListFindingsRequest, context: Any
    ) -> pb.ListFindingsResponse:
        if request.HasField("kind") and request.kind not in findings.KINDS:
            raise InvalidInput(f"kind: {no_such('kind', request.kind, findings.KINDS)}")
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
        counts = {} if request.page_token else await self._database.read(findings.counts)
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


def _event_message(event: Event) -> pb.Event:
    same = ("id", "kind", "page", "event_source", "source_ref", "origin", "message", "count")
    return pb.Event(
        **{name: getattr(event, name) for name in same},
        at_ms=to_ms(event.at),
        before=event.before,
        after=event.after,
    )
