"""The Workspace service, through which the sidecar reads pages and reports its results."""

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
from quietwork_workspace.agent import category_state, sources
from quietwork_workspace.agent.categories import BUILT_IN_NAMES
from quietwork_workspace.agent.supervisor import IDLE_LIMIT, Supervisor
from quietwork_workspace.agent.traversals import TraversalSession
from quietwork_workspace.ipc.callback_messages import (
    finding_from,
    list_broken_links,
    list_checks,
    list_pages,
    look_up,
    proposal_from,
    read_pages,
    store_checks,
    take_edit_session,
)
from quietwork_workspace.notes import key_values
from quietwork_workspace.notes.index import pages
from quietwork_workspace.notes.index.sync import Index
from quietwork_workspace.notes.review import (
    candidates,
    checks,
    edit_sessions,
    findings,
    index_findings,
    lessons,
    revalidation,
    submission,
)
from quietwork_workspace.notes.review.safety_checks import HarmfulEdit
from quietwork_workspace.notes.review.submission import NotAllowed, Submitter
from quietwork_workspace.notes.search import full_text

T = TypeVar("T")

MODEL_CALL_GRACE = timedelta(minutes=1)


class WorkspaceService(rpc.WorkspaceServicer):
    def __init__(
        self, supervisor: Supervisor, index: Index, database: Database, clock: Clock
    ) -> None:
        self._traversals, self._models = supervisor.traversals, supervisor.models
        self._index, self._database, self._clock = index, database, clock
        self.admits = self._traversals.admits

    async def Begin(self, request: pb.Nothing, context: Any) -> pb.Nothing:
        await self._traversals.begin(await self._authorize(context))
        return pb.Nothing()

    async def Step(self, request: pb.StepRequest, context: Any) -> pb.Nothing:
        if run := self._traversals.run_of(await self._authorize(context)):
            if request.section:
                run.section(request.section, request.text)
            elif request.text:
                run.log(request.text)
            if request.HasField("done"):
                run.progress(request.done, given(request, "total"), request.text)
        return pb.Nothing()

    async def Finish(self, request: pb.Outcome, context: Any) -> pb.Nothing:
        await self._traversals.finish(await self._authorize(context), request)
        return pb.Nothing()

    async def Survey(self, request: pb.Nothing, context: Any) -> pb.SurveyReply:
        await self._authorize(context, "read_pages")
        read = partial(key_values.get, name="dialect", default="plain")
        return pb.SurveyReply(dialect=await self._read_between_syncs(read))

    async def ListChecks(self, request: pb.ListChecksRequest, context: Any) -> pb.CheckList:
        category = (await self._authorize(context, "read_pages")).guard.category
        return await self._read_between_syncs(partial(list_checks, category, request.since))

    async def ReadCheck(self, request: pb.Check, context: Any) -> pb.Check:
        category = (await self._authorize(context, "read_pages")).guard.category
        read = partial(checks.state_of, category=category, key=request.key)
        return pb.Check(state_json=await self._database.read(read))

    async def StoreChecks(self, request: pb.StoreChecksRequest, context: Any) -> pb.Nothing:
        category = (await self._authorize(context, "report")).guard.category
        await self._database.write(
            lambda db: store_checks(
                request, category, category_state.read(db, category).traversal, db
            )
        )
        return pb.Nothing()

    async def ReportOrphans(self, request: pb.Nothing, context: Any) -> pb.Nothing:
        session = await self._authorize(context, "report")
        if session.guard.category != index_findings.CATEGORY:
            words = f"{session.guard.category} may not update the orphans"
            raise await self._traversals.refusal(session, words)
        async with self._index.lock:
            await self._database.write(
                partial(index_findings.update_orphans, now=self._clock.now())
            )
        return pb.Nothing()

    async def ReadLinkStyle(self, request: pb.Nothing, context: Any) -> pb.LinkStyle:
        await self._authorize(context, "read_pages")
        return pb.LinkStyle(wikilinks=await self._read_between_syncs(pages.prefers_wikilinks))

    async def ReadPages(self, request: pb.ReadPagesRequest, context: Any) -> pb.ReadPagesReply:
        await self._authorize(context, "read_pages")
        return await self._read_between_syncs(partial(read_pages, request))

    async def ListPages(self, request: pb.ListPagesRequest, context: Any) -> pb.PageList:
        await self._authorize(context, "read_pages")
        return await self._read_between_syncs(partial(list_pages, request))

    async def ListBrokenLinks(
        self, request: pb.ListBrokenLinksRequest, context: Any
    ) -> pb.BrokenLinks:
        await self._authorize(context, "read_pages")
        return await self._read_between_syncs(partial(list_broken_links, request))

    async def ListQueue(self, request: pb.Nothing, context: Any) -> pb.Queue:
        await self._authorize(context, "read_pages")
        entries = await self._read_between_syncs(revalidation.queue)
        ready = await self._read_between_syncs(edit_sessions.ready)
        return pb.Queue(
            ids=[entry[0] for entry in entries], edit_sessions=[row[0] for row in ready]
        )

    async def TakeEditSession(self, request: pb.FlagRequest, context: Any) -> pb.EditSession:
        await self._authorize_queue_access(context)
        async with self._index.lock:
            return await self._database.write(
                partial(take_edit_session, request.id, self._clock.now())
            )

    async def LookUp(self, request: pb.LookUpRequest, context: Any) -> pb.LookUpReply:
        await self._authorize_queue_access(context)
        async with self._index.lock:
            await full_text.catch_up(self._database)
            return await self._database.write(partial(look_up, request))

    async def CloseEditSessions(self, request: pb.Queue, context: Any) -> pb.Nothing:
        await self._authorize_queue_access(context)
        await self._database.write(lambda db: edit_sessions.close(db, request.edit_sessions))
        return pb.Nothing()

    async def TakeFlag(self, request: pb.FlagRequest, context: Any) -> pb.Flag:
        await self._authorize_queue_access(context)
        flag = await self._database.write(partial(revalidation.take, entry=request.id))
        if flag is None:
            return pb.Flag()
        return pb.Flag(**{name: getattr(flag, name) for name in flag.__slots__[1:]})

    async def ResolveFlag(self, request: pb.Flag, context: Any) -> pb.Nothing:
        await self._authorize_queue_access(context)
        await self._database.write(
            lambda db: revalidation.resolve(db, request.page, request.source)
        )
        return pb.Nothing()

    async def ReadSource(self, request: pb.ReadSourceRequest, context: Any) -> pb.SourceContent:
        guard = (await self._authorize(context, "fetch")).guard
        if request.source not in range(len(guard.sources)):
            return pb.SourceContent(source=request.source, error="it is no longer configured")
        source = guard.sources[request.source]
        known = await self._database.read(partial(sources.cache_validators, source, guard.category))
        try:
            async with asyncio.timeout(sources.TIME_LIMIT + 1):
                content = await run_in_thread(partial(sources.read, source, request.after, known))
        except (sources.SourceFailed, TimeoutError) as error:
            content = pb.SourceContent(error=str(error) or sources.timeout_message())
        content.source, content.name = request.source, sources.name_of(source)
        content.is_feed = source.feed is not None
        return content

    async def SourceDone(self, request: pb.SourceContent, context: Any) -> pb.Nothing:
        guard = (await self._authorize(context, "fetch")).guard
        if request.error:
            message = f"{request.name}: {request.error}"
            await self._traversals.log(guard.category, "source_failed", message)
        elif request.is_feed:
            await self._database.write(
                partial(sources.save_validators, guard.sources[request.source], request)
            )
        return pb.Nothing()

    async def Report(self, request: pb.ReportRequest, context: Any) -> pb.Nothing:
        category = (await self._authorize(context, "report")).guard.category
        now = self._clock.now()
        reported = [finding_from(found, category, now) for found in request.findings]
        await self._database.write(
            lambda db: findings.report(
                db, reported, category_state.read(db, category).traversal, request.check_key
            )
        )
        return pb.Nothing()

    async def Submit(self, request: pb.Proposal, context: Any) -> pb.Verdict:
        session, now = await self._authorize(context), self._clock.now()
        guard = session.guard
        if not math.isfinite(request.score) or not request.summary.strip():
            raise InvalidInput("a candidate needs a summary, and a score that is a number")
        proposal = proposal_from(request)
        read = partial(lessons.decided_pages, category=guard.category, key=proposal.key)
        if decided := await self._database.read(read) & {edit.page for edit in proposal.edits}:
            return pb.Verdict(verdict="decided", pages=decided)
        read = partial(candidates.rejected_parts, category=guard.category, parts=proposal.parts)
        if proposal.parts and (decided := await self._database.read(read)):
            return pb.Verdict(verdict="decided", parts=decided)

        def submit(db: sqlite3.Connection) -> str:
            by = Submitter(
                category=guard.category,
                capabilities=guard.capabilities,
                traversal=category_state.read(db, guard.category).traversal,
                ignored=self._index.ignored,
                built_in=guard.category in BUILT_IN_NAMES,
            )
            verdict = submission.submit(db, by, proposal, now)
            candidates.trim_hidden(db, by.category, by.traversal)
            return verdict

        try:
            async with self._index.lock:
                return pb.Verdict(verdict=await self._database.write(submit))
        except HarmfulEdit as error:
            message = f"Not proposed: {proposal.summary[:300]}: {error}"
            await self._traversals.log(guard.category, "refused", message)
            if run := self._traversals.run_of(session):
                run.log(message)
            return pb.Verdict(verdict="refused", pages=error.pages)
        except NotAllowed as error:
            raise await self._traversals.refusal(session, str(error)) from None

    async def NextDraft(self, request: pb.Draft, context: Any) -> pb.Draft:
        category = (await self._authorize(context, "use_model")).guard.category

        def advance(db: sqlite3.Connection) -> tuple[str, str] | None:
            if request.key not in request.passed:
                candidates.mark_drafted(db, category, request.key)
            traversal = category_state.read(db, category).traversal
            return candidates.next_to_draft(db, category, traversal, list(request.passed))

        found = await self._database.write(advance)
        return pb.Draft(key=found[0], brief=found[1]) if found else pb.Draft()

    async def BeginCall(self, request: pb.Nothing, context: Any) -> pb.CallPermit:
        session = await self._authorize(context, "use_model")
        assert session.guard.model is not None
        reply = await self._models.begin_call(
            session.guard.model, session.guard.category, session.thread_id
        )
        if not reply.refusal:  # The model's own timeout may be longer than the idle limit.
            self._traversals.touch(
                session, session.guard.model.profile.timeout + MODEL_CALL_GRACE - IDLE_LIMIT
            )
        if (run := self._traversals.run_of(session)) and not reply.refusal:
            reply.corrections.extend(run.corrections())
        return reply

    async def EndCall(self, request: pb.CallReport, context: Any) -> pb.Nothing:
        session = await self._authorize(context, "use_model")
        assert session.guard.model is not None
        await self._models.end_call(
            session.guard.model, session.guard.category, session.thread_id, request
        )
        if (run := self._traversals.run_of(session)) and request.tokens > 0:
            run.count(messages=1, tool_calls=request.tool_calls, tokens=request.tokens)
        return pb.Nothing()

    async def _authorize(self, context: Any, capability: str | None = None) -> TraversalSession:
        """Return the caller's session, after checking that it has `capability`, if one is given."""
        session = self._traversals.session_for(bearer_token(context.invocation_metadata()))
        if capability is not None:
            await self._traversals.require(session, capability)
        return session

    async def _authorize_queue_access(self, context: Any) -> None:
        session = await self._authorize(context, "read_pages")
        if session.guard.category != revalidation.CATEGORY:
            words = f"{session.guard.category} may not work on the re-validation queue"
            raise await self._traversals.refusal(session, words)

    async def _read_between_syncs(self, read: Callable[[sqlite3.Connection], T]) -> T:
        """Read while no sync is in progress, so that every link is resolved."""
        async with self._index.lock:
            return await self._database.read(read)
