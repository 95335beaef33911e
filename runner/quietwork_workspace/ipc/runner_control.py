"""The part of Control that any runner has: health, events, runs and schedules."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import aclosing
from functools import partial
from typing import TYPE_CHECKING, Any

from quietwork.bodies.calls import current_call
from quietwork.durations import to_ms
from quietwork.errors import ChannelFull, InvalidInput
from quietwork.health import Health
from quietwork.runner import TaskRunner, wiring_of
from quietwork.runs.api import until_at_rest
from quietwork.runs.model import DEFAULT_PRIORITY, NewRun, new_id
from quietwork.schedules.api import ScheduleChanges
from quietwork.schedules.cadences import surprise_in
from quietwork_proto.v1 import control_pb2 as pb
from quietwork_workspace import doctor
from quietwork_workspace.ipc.hosted import Host
from quietwork_workspace.ipc.messages import (
    cadence_from,
    explanation_message,
    given,
    health_message,
    json_from,
    run_message,
    schedule_message,
    worker_message,
)
from quietwork_workspace.ipc.paging import cursor_of, page_of, size_of
from quietwork_workspace.ipc.statuses import status_of

if TYPE_CHECKING:  # The generated base calls every method abstract, and a worker has only some.
    _Servicer = object
else:
    from quietwork_proto.v1.control_pb2_grpc import ControlServicer as _Servicer


class RunnerControl(_Servicer):
    def __init__(self, runner: TaskRunner, stop_requested: asyncio.Event) -> None:
        self._runner, self._runs, self._wiring = runner, runner.runs, wiring_of(runner)
        self._schedules, self._stop_requested = runner.schedules, stop_requested

    def _health_message(self, health: Health) -> pb.Health:
        return health_message(health)

    async def GetHealth(self, request: pb.GetHealthRequest, context: Any) -> pb.Health:
        return self._health_message(self._runner.health())

    async def WatchHealth(
        self, request: pb.GetHealthRequest, context: Any
    ) -> AsyncIterator[pb.Health]:
        async for health in self._runner.watch_health():
            yield self._health_message(health)

    async def Why(self, request: pb.WhyRequest, context: Any) -> pb.Explanation:
        return explanation_message(await self._runner.why(request.task, limit=request.limit or 10))

    async def Doctor(self, request: pb.DoctorRequest, context: Any) -> pb.Diagnosis:
        return pb.Diagnosis(checks=[pb.Check(**c._asdict()) for c in await self._diagnose()])

    async def _diagnose(self) -> list[doctor.Check]:
        return await doctor.check_runner(self._wiring)

    async def ListWorkers(
        self, request: pb.ListWorkersRequest, context: Any
    ) -> pb.ListWorkersResponse:
        after, workers = cursor_of(request, str) or "", await self._wiring.store.workers()
        found = sorted((w for w in workers if w.id > after), key=lambda w: w.id)[: size_of(request)]
        page, token = page_of(request, found, worker_message, lambda worker: worker.id)
        return pb.ListWorkersResponse(workers=page, next_page_token=token)

    async def SetPaused(self, request: pb.SetPausedRequest, context: Any) -> pb.Health:
        await (self._runner.pause() if request.paused else self._runner.resume())
        return self._health_message(self._runner.health())

    async def Shutdown(self, request: pb.ShutdownRequest, context: Any) -> pb.ShutdownResponse:
        self._stop_requested.set()
        return pb.ShutdownResponse()

    async def SendEvents(
        self, request: pb.SendEventsRequest, context: Any
    ) -> pb.SendEventsResponse:
        channel, dropped = self._wiring.registry.consumer(request.task).channel, 0
        for event in [json_from(text, "events_json") for text in request.events_json]:
            try:
                channel.try_send(event)
            except ChannelFull:
                dropped += 1
        return pb.SendEventsResponse(accepted=len(request.events_json) - dropped, dropped=dropped)

    async def Host(
        self, requests: AsyncIterator[pb.FromHost], context: Any
    ) -> AsyncIterator[pb.ToHost]:
        async with aclosing(Host(self._runner).converse(requests)) as orders:
            async for some in orders:
                yield some

    async def Trigger(self, request: pb.TriggerRequest, context: Any) -> pb.Run:
        task = self._wiring.registry.definition(request.task)
        await self._wiring.scheduler.store_declarations()
        if (own := self._wiring.scheduler.schedules.get(task.name)) and own.declared:
            return run_message(await self._runner.schedules.run_now(task.name))
        new = NewRun(
            id=new_id(self._wiring.clock.now()),
            task=task.name,
            title=task.name,
            arguments=task.signature.dump({}),
            reason="manual",
        )
        return run_message(await self._wiring.queue.add(new))

    async def SubmitRun(self, request: pb.SubmitRunRequest, context: Any) -> pb.Run:
        optional = ("id", "title", "delay", "dedupe_key", "group", "parent")
        run = await self._runs.submit(
            request.task,
            json_from(request.arguments_json, "arguments", {}),
            priority=request.priority if request.HasField("priority") else DEFAULT_PRIORITY,
            labels=dict(request.labels),
            settings=json_from(request.settings_json, "settings", {}),
            **{name: given(request, name) for name in optional},
        )
        return run_message(run)

    async def SubmitRuns(
        self, request: pb.SubmitRunsRequest, context: Any
    ) -> pb.SubmitRunsResponse:
        async def submit(one: pb.SubmitRunRequest) -> pb.Submission:
            try:
                return pb.Submission(run=await self.SubmitRun(one, context))
            except Exception as error:
                code, details = status_of(error)
                return pb.Submission(code=code.value[0], details=details)

        return pb.SubmitRunsResponse(submissions=await asyncio.gather(*map(submit, request.runs)))

    async def GetRun(self, request: pb.RunRequest, context: Any) -> pb.Run:
        return run_message(await self._runs.get(request.id))

    async def WaitRun(self, request: pb.RunRequest, context: Any) -> pb.Run:
        self._wiring.queue.ask_for(request.id)
        if waiter := self._wiring.executor.attempt_of(request.waiter):
            current_call.set(waiter.call)
        wait = partial(until_at_rest, self._runs) if request.until_waiting else self._runs.wait
        return run_message(await wait(request.id))

    async def ListRuns(self, request: pb.ListRunsRequest, context: Any) -> pb.ListRunsResponse:
        states: Any = list(request.states)
        runs = await self._runs.list(
            state=states,
            labels=dict(request.labels),
            include_archived=request.include_archived,
            before=cursor_of(request, int),
            limit=size_of(request),
            **{name: given(request, name) for name in ("task", "group", "parent", "schedule")},
        )
        page, token = page_of(request, runs, run_message, lambda run: run.number)
        return pb.ListRunsResponse(runs=page, next_page_token=token)

    async def WatchRuns(self, request: pb.RunRequest, context: Any) -> AsyncIterator[pb.Run]:
        changes = self._runs.watch(request.id or None)
        await context.send_initial_metadata(())
        async for run in changes:
            yield run_message(run)

    async def CancelRun(self, request: pb.RunRequest, context: Any) -> pb.Run:
        return run_message(await self._runs.cancel(request.id))

    async def CancelRuns(
        self, request: pb.CancelRunsRequest, context: Any
    ) -> pb.CancelRunsResponse:
        if not (request.all or request.group):
            raise InvalidInput("give a group, or set `all`")
        cancelling = (
            self._runs.cancel_all() if request.all else self._runs.cancel_group(request.group)
        )
        return pb.CancelRunsResponse(cancelled=await cancelling)

    async def RetryRun(self, request: pb.RunRequest, context: Any) -> pb.Run:
        return run_message(await self._runs.retry(request.id))

    async def CorrectRun(
        self, request: pb.CorrectRunRequest, context: Any
    ) -> pb.CorrectRunResponse:
        return pb.CorrectRunResponse(status=await self._runs.correct(request.id, request.text))

    async def ReadRunLog(
        self, request: pb.ReadRunLogRequest, context: Any
    ) -> pb.ReadRunLogResponse:
        offset = cursor_of(request, int) or request.offset
        entries = await self._runs.log(request.id, offset=offset, limit=size_of(request))
        page, token = page_of(
            request,
            entries,
            lambda entry: pb.LogEntry(offset=entry.offset, at_ms=to_ms(entry.at), text=entry.text),
            lambda entry: entry.offset + 1,
        )
        return pb.ReadRunLogResponse(entries=page, next_page_token=token)

    async def ReadRunSection(self, request: pb.ReadRunSectionRequest, context: Any) -> pb.Text:
        return pb.Text(text=await self._runs.section(request.id, request.name))

    async def DescribeRunning(self, request: pb.DescribeRunningRequest, context: Any) -> pb.Text:
        return pb.Text(text=await self._runs.describe_running(request.group))

    async def CreateSchedule(self, request: pb.CreateScheduleRequest, context: Any) -> pb.Schedule:
        schedule = await self._schedules.create(
            request.task,
            cadence_from(request.cadence),
            json_from(request.arguments_json, "arguments", {}),
            catch_up=given(request, "catch_up") is not False,
            **{name: given(request, name) for name in ("id", "title", "max_runs")},
        )
        return schedule_message(schedule)

    async def GetSchedule(self, request: pb.ScheduleRequest, context: Any) -> pb.Schedule:
        return schedule_message(await self._schedules.get(request.id))

    async def ListSchedules(
        self, request: pb.ListSchedulesRequest, context: Any
    ) -> pb.ListSchedulesResponse:
        schedules = await self._schedules.list(
            task=given(request, "task"), after=cursor_of(request, str) or "", limit=size_of(request)
        )
        page, token = page_of(request, schedules, schedule_message, lambda schedule: schedule.id)
        return pb.ListSchedulesResponse(schedules=page, next_page_token=token)

    async def UpdateSchedule(self, request: pb.UpdateScheduleRequest, context: Any) -> pb.Schedule:
        changes = ScheduleChanges()
        if request.HasField("cadence"):
            changes["cadence"] = cadence_from(request.cadence)
        if request.HasField("arguments_json"):
            changes["arguments"] = json_from(request.arguments_json, "arguments", {})
        if request.HasField("title"):
            changes["title"] = request.title
        if request.HasField("catch_up"):
            changes["catch_up"] = request.catch_up
        if request.HasField("max_runs"):
            changes["max_runs"] = request.max_runs or None
        return schedule_message(await self._schedules.update(request.id, **changes))

    async def PauseSchedule(self, request: pb.ScheduleRequest, context: Any) -> pb.Schedule:
        return schedule_message(await self._schedules.pause(request.id))

    async def ResumeSchedule(self, request: pb.ScheduleRequest, context: Any) -> pb.Schedule:
        return schedule_message(await self._schedules.resume(request.id))

    async def RunScheduleNow(self, request: pb.ScheduleRequest, context: Any) -> pb.Run:
        return run_message(await self._schedules.run_now(request.id))

    async def DeleteSchedule(self, request: pb.ScheduleRequest, context: Any) -> pb.Schedule:
        schedule = await self._schedules.get(request.id)
        await self._schedules.delete(request.id)
        return schedule_message(schedule)

    async def PreviewCadence(self, request: pb.Cadence, context: Any) -> pb.CadencePreview:
        slots = await self._schedules.preview(cadence := cadence_from(request))
        return pb.CadencePreview(
            description=cadence.describe(),
            next_slots_ms=map(to_ms, slots),
            warning=surprise_in(cadence),
        )
