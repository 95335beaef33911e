"""The Workspace service: everything that the sidecar may ask of the runtime."""

import sqlite3
from functools import partial
from typing import Any, get_args

from quietwork.agent.traversals import Permit, Traversals
from quietwork.core.clock import Clock
from quietwork.core.errors import InvalidInput, no_such
from quietwork.database import Database
from quietwork.ipc.messages import given
from quietwork.ipc.paging import LARGEST_SIZE, MOST_BYTES
from quietwork.notes import findings, pages
from quietwork.notes.findings import Coverage, Finding
from quietwork.notes.pages import IndexedPage, LinkChoice
from quietwork_proto.listening import token_in
from quietwork_proto.v1 import agent_pb2 as pb
from quietwork_proto.v1 import agent_pb2_grpc as rpc

LONGEST_MESSAGE = 1000
LONGEST_DETAIL = 20_000
MOST_LINKS = 10_000


class WorkspaceService(rpc.WorkspaceServicer):
    def __init__(self, traversals: Traversals, database: Database, clock: Clock) -> None:
        self._traversals, self._database, self._clock = traversals, database, clock
        self.admits = traversals.admits

    async def Survey(self, request: pb.Nothing, context: Any) -> pb.SurveyReply:
        await self._permit(context, "read_pages")
        found = await self._database.read(pages.survey)
        return pb.SurveyReply(
            dialect=found.dialect, pages=found.pages, files=found.files, orphans=found.orphans
        )

    async def ReadPages(self, request: pb.ReadPagesRequest, context: Any) -> pb.ReadPagesReply:
        await self._permit(context, "read_pages")
        if request.links not in get_args(LinkChoice):
            raise InvalidInput(f"links: {no_such('choice', request.links, get_args(LinkChoice))}")
        return await self._database.read(partial(_read_pages, request))

    async def Report(self, request: pb.ReportRequest, context: Any) -> pb.Nothing:
        category = (await self._permit(context, "report")).guard.category
        now = self._clock.now()
        reported = [
            Finding(
                category=category,
                kind=found.kind,
                page=found.page,
                line=found.line,
                target=found.target[:LONGEST_MESSAGE],
                message=found.message[:LONGEST_MESSAGE],
                detail=found.detail[:LONGEST_DETAIL],
                found_at=now,
            )
            for found in request.findings
        ]
        covers = None
        if request.HasField("covers"):
            given_range = given(request.covers, "after"), given(request.covers, "through")
            covers = Coverage(*given_range, kinds=list(request.covers.kinds))
        await self._database.write(lambda db: findings.report(db, category, reported, covers))
        return pb.Nothing()

    async def Step(self, request: pb.StepRequest, context: Any) -> pb.StepReply:
        permit = await self._permit(context)
        if run := self._traversals.waiting.get(permit.guard.category):
            run.log(request.text)
            if request.HasField("done"):
                run.progress(request.done, given(request, "total"), request.text)
        return pb.StepReply()

    async def Finish(self, request: pb.Outcome, context: Any) -> pb.Nothing:
        await self._traversals.finish(await self._permit(context), request)
        return pb.Nothing()

    async def _permit(self, context: Any, capability: str | None = None) -> Permit:
        permit = self._traversals.permit_for(token_in(context.invocation_metadata()))
        if capability is not None:
            await self._traversals.require(permit, capability)
        return permit


def _read_pages(request: Any, db: sqlite3.Connection) -> pb.ReadPagesReply:
    reply, room = pb.ReadPagesReply(), MOST_BYTES
    for page in pages.after(db, request.after, max(1, min(request.limit, LARGEST_SIZE))):
        reply.pages.append(message := _page_message(db, page, request.links))
        if (room := room - message.ByteSize()) < 0:
            break
    return reply


def _page_message(db: sqlite3.Connection, page: IndexedPage, links: LinkChoice) -> pb.Page:
    problem = None
    if page.problem_kind is not None:
        problem = pb.Finding(
            kind=page.problem_kind,
            page=page.path,
            line=page.problem_line or 0,
            message=page.problem or "",
        )
    return pb.Page(
        path=page.path,
        kind=page.kind,
        hash=page.hash,
        title=page.title,
        role=page.role,
        orphan=bool(page.orphan),
        problem=problem,
        links=[
            pb.Link(**{name: getattr(link, name) for name in link.__slots__})
            for link in pages.links_of(db, page.id, links)[:MOST_LINKS]
        ],
    )
