"""The Workspace service: everything that the sidecar may ask of the runtime."""

import asyncio
import math
import sqlite3
from collections.abc import Callable
from datetime import timedelta
from functools import partial
from typing import Any, TypeVar

from quietwork import InvalidInput
from quietwork.extension import Clock, Database, run_in_thread
from quietwork_proto.authentication import bearer_token
from quietwork_proto.v1 import agent_pb2 as pb
from quietwork_proto.v1 import agent_pb2_grpc as rpc
from quietwork_server.control.messages import given
from quietwork_workspace.agent import record, sources
from quietwork_workspace.agent.categories import BUILT_IN_NAMES
from quietwork_workspace.agent.conductor import IDLE_LIMIT, Conductor
from quietwork_workspace.agent.traversals import Permit
from quietwork_workspace.ipc.callback_messages import (
    finding_from,
    list_broken_links,
    list_pages,
    look_up,
    proposal_from,
    read_pages,
    take_sitting,
)
from quietwork_workspace.notes.index import pages
from quietwork_workspace.notes.index.syncing import Index
from quietwork_workspace.notes.review import (
    boundary,
    candidates,
    findings,
    lessons,
    revalidation,
    sittings,
)
from quietwork_workspace.notes.review.boundary import NotAllowed, Submitter
from quietwork_workspace.notes.review.effects import Harmful
from quietwork_workspace.notes.search import words

T = TypeVar("T")

SPARE = timedelta(minutes=1)


class WorkspaceService(rpc.WorkspaceServicer):
    def __init__(
        self, conductor: Conductor, index: Index, database: Database, clock: Clock
    ) -> None:
        self._traversals, self._models = conductor.traversals, conductor.models
        self._index, self._database, self._clock = index, database, clock
        self.admits = self._traversals.admits

    async def Begin(self, request: pb.Nothing, context: Any) -> pb.Nothing:
        await self._traversals.begin(await self._permit(context))
        return pb.Nothing()

    async def Step(self, request: pb.StepRequest, context: Any) -> pb.Nothing:
        if run := self._traversals.run_of(await self._permit(context)):
            if request.section:
                run.section(request.section, request.text)
            elif request.text:
                run.log(request.text)
            if request.HasField("done"):
                run.progress(request.done, given(request, "total"), request.text)
        return pb.Nothing()

    async def Finish(self, request: pb.Outcome, context: Any) -> pb.Nothing:
        await self._traversals.finish(await self._permit(context), request)
        return pb.Nothing()

    async def Survey(self, request: pb.Nothing, context: Any) -> pb.SurveyReply:
        await self._permit(context, "read_pages")
        found = await self._read_whole(pages.survey)
        return pb.SurveyReply(**{name: getattr(found, name) for name in found.__slots__})

    async def ReadLinkStyle(self, request: pb.Nothing, context: Any) -> pb.LinkStyle:
        await self._permit(context, "read_pages")
        return pb.LinkStyle(wikilinks=await self._read_whole(pages.prefers_wikilinks))

    async def ReadPages(self, request: pb.ReadPagesRequest, context: Any) -> pb.ReadPagesReply:
        await self._permit(context, "read_pages")
        return await self._read_whole(partial(read_pages, request))

    async def ListPages(self, request: pb.ListPagesRequest, context: Any) -> pb.PageList:
        await self._permit(context, "read_pages")
        return await self._read_whole(partial(list_pages, request))

    async def ListBrokenLinks(
        self, request: pb.ListBrokenLinksRequest, context: Any
    ) -> pb.BrokenLinks:
        await self._permit(context, "read_pages")
        return await self._read_whole(partial(list_broken_links, request.after))

    async def ListQueue(self, request: pb.Nothing, context: Any) -> pb.Queue:
        await self._permit(context, "read_pages")
        entries = await self._read_whole(revalidation.queue)
        saves = await self._read_whole(sittings.ripe)
        return pb.Queue(ids=[entry[0] for entry in entries], sittings=[save[0] for save in saves])

    async def TakeSitting(self, request: pb.FlagRequest, context: Any) -> pb.Sitting:
        await self._queue_permit(context)
        async with self._index.lock:
            return await self._database.write(partial(take_sitting, request.id, self._clock.now()))

    async def LookUp(self, request: pb.LookUpRequest, context: Any) -> pb.LookUpReply:
        await self._queue_permit(context)
        async with self._index.lock:
            await words.catch_up(self._database)
            return await self._database.write(partial(look_up, request))

    async def CloseSittings(self, request: pb.Queue, context: Any) -> pb.Nothing:
        await self._queue_permit(context)
        await self._database.write(lambda db: sittings.close(db, request.sittings))
        return pb.Nothing()

    async def TakeFlag(self, request: pb.FlagRequest, context: Any) -> pb.Flag:
        await self._queue_permit(context)
        flag = await self._database.write(partial(revalidation.take, entry=request.id))
        if flag is None:
            return pb.Flag()
        return pb.Flag(**{name: getattr(flag, name) for name in flag.__slots__[1:]})

    async def SettleFlag(self, request: pb.Flag, context: Any) -> pb.Nothing:
        await self._queue_permit(context)
        await self._database.write(lambda db: revalidation.settle(db, request.page, request.source))
        return pb.Nothing()

    async def ReadSource(self, request: pb.ReadSourceRequest, context: Any) -> pb.SourceContent:
        guard = (await self._permit(context, "fetch")).guard
        if request.source not in range(len(guard.sources)):
            return pb.SourceContent(source=request.source, error="it is no longer configured")
        source = guard.sources[request.source]
        known = await self._database.read(partial(sources.known_of, source, guard.category))
        try:
            async with asyncio.timeout(sources.TIME_LIMIT + 1):
                content = await run_in_thread(partial(sources.read, source, request.after, known))
        except (sources.SourceFailed, TimeoutError) as error:
            content = pb.SourceContent(error=str(error) or sources.too_slow())
        content.source, content.name = request.source, sources.name_of(source)
        content.is_feed = source.feed is not None
        return content

    async def SourceDone(self, request: pb.SourceContent, context: Any) -> pb.Nothing:
        guard = (await self._permit(context, "fetch")).guard
        if request.error:
            message = f"{request.name}: {request.error}"
            await self._traversals.log(guard.category, "source_failed", message)
        elif request.is_feed:
            await self._database.write(
                partial(sources.done, guard.sources[request.source], request)
            )
        return pb.Nothing()

    async def Report(self, request: pb.ReportRequest, context: Any) -> pb.Nothing:
        category = (await self._permit(context, "report")).guard.category
        now = self._clock.now()
        reported = [finding_from(found, category, now) for found in request.findings]
        await self._database.write(
            lambda db: findings.report(db, reported, record.recall(db, category).traversal)
        )
        return pb.Nothing()

    async def Submit(self, request: pb.Proposal, context: Any) -> pb.Verdict:
        permit, now = await self._permit(context), self._clock.now()
        guard = permit.guard
        if not math.isfinite(request.score) or not request.summary.strip():
            raise InvalidInput("a candidate needs a summary, and a score that is a number")
        proposal = proposal_from(request)
        read = partial(lessons.settled_pages, category=guard.category, key=proposal.key)
        if settled := await self._database.read(read) & {edit.page for edit in proposal.edits}:
            return pb.Verdict(verdict="decided", pages=settled)

        def submit(db: sqlite3.Connection) -> str:
            by = Submitter(
                category=guard.category,
                capabilities=guard.capabilities,
                traversal=record.recall(db, guard.category).traversal,
                ignored=self._index.ignored,
                built_in=guard.category in BUILT_IN_NAMES,
            )
            verdict = boundary.submit(db, by, proposal, now)
            candidates.trim_held(db, by.category, by.traversal)
            return verdict

        try:
            async with self._index.lock:
                return pb.Verdict(verdict=await self._database.write(submit))
        except Harmful as error:
            message = f"Not proposed: {proposal.summary[:300]}: {error}"
            await self._traversals.log(guard.category, "refused", message)
            if run := self._traversals.run_of(permit):
                run.log(message)
            return pb.Verdict(verdict="refused", pages=error.pages)
        except NotAllowed as error:
            raise await self._traversals.refusal(permit, str(error)) from None

    async def NextDraft(self, request: pb.Draft, context: Any) -> pb.Draft:
        category = (await self._permit(context, "use_model")).guard.category

        def advance(db: sqlite3.Connection) -> tuple[str, str] | None:
            if request.key not in request.passed:
                candidates.note_drafted(db, category, request.key)
            traversal = record.recall(db, category).traversal
            return candidates.next_to_draft(db, category, traversal, list(request.passed))

        found = await self._database.write(advance)
        return pb.Draft(key=found[0], brief=found[1]) if found else pb.Draft()

    async def BeginCall(self, request: pb.Nothing, context: Any) -> pb.CallPermit:
        permit = await self._permit(context, "use_model")
        assert permit.guard.model is not None
        reply = await self._models.begin_call(
            permit.guard.model, permit.guard.category, permit.thread_id
        )
        if not reply.refusal:  # The call has a limit of its own, which may be the longer.
            self._traversals.touch(permit, permit.guard.model.profile.timeout + SPARE - IDLE_LIMIT)
        if (run := self._traversals.run_of(permit)) and not reply.refusal:
            reply.corrections.extend(run.corrections())
        return reply

    async def EndCall(self, request: pb.CallReport, context: Any) -> pb.Nothing:
        permit = await self._permit(context, "use_model")
        assert permit.guard.model is not None
        await self._models.end_call(
            permit.guard.model, permit.guard.category, permit.thread_id, request
        )
        if (run := self._traversals.run_of(permit)) and request.tokens > 0:
            run.count(messages=1, tool_calls=request.tool_calls, tokens=request.tokens)
        return pb.Nothing()

    async def _permit(self, context: Any, capability: str | None = None) -> Permit:
        permit = self._traversals.permit_for(bearer_token(context.invocation_metadata()))
        if capability is not None:
            await self._traversals.require(permit, capability)
        return permit

    async def _queue_permit(self, context: Any) -> None:
        permit = await self._permit(context, "read_pages")
        if permit.guard.category != revalidation.CATEGORY:
            words = f"{permit.guard.category} may not work on the re-validation queue"
            raise await self._traversals.refusal(permit, words)

    async def _read_whole(self, read: Callable[[sqlite3.Connection], T]) -> T:
        """Between two syncs, when every link is resolved."""
        async with self._index.lock:
            return await self._database.read(read)
