"""The Control methods that need only a store: runs, schedules, pauses and `Why`."""

import asyncio
from collections.abc import AsyncIterator
from typing import TYPE_CHECKING, Any

from quietwork import InvalidInput, Run, TaskRunner
from quietwork.extension import Client, Extension, ScheduleChanges, to_ms
from quietwork_proto.v1 import control_pb2 as pb
from quietwork_server.control.messages import (
    cadence_from,
    explanation_message,
    given,
    json_from,
    run_message,
    schedule_message,
    step_message,
    submit_options,
)
from quietwork_server.control.paging import cursor_of, page_of, size_of
from quietwork_server.statuses import status_of

# The generated stubs declare every method abstract, but a worker implements only some.
if TYPE_CHECKING:
    _Servicer = object
else:
    from quietwork_proto.v1.control_pb2_grpc import ControlServicer as _Servicer


class StoreControl(_Servicer):
    def __init__(self, client: Client | TaskRunner, extension: Extension | None = None) -> None:
        self._client, self._local_extension = client, extension
        self._runs, self._schedules = client.runs, client.schedules

    def _run_message(self, run: Run) -> pb.Run:
        return run_message(run, self._local_extension)

    async def Why(self, request: pb.WhyRequest, context: Any) -> pb.Explanation:
        return explanation_message(await self._client.why(request.task, limit=request.limit or 10))

    async def SetPaused(self, request: pb.SetPausedRequest, context: Any) -> pb.Health:
        """Without a runner there is no health, so the answer has only what was set."""
        change = self._client.pause if request.paused else self._client.resume
        await change(task=given(request, "task"))
        if request.HasField("task"):
            return pb.Health(tasks=[pb.TaskHealth(name=request.task, paused=request.paused)])
        return pb.Health(paused=request.paused)

    async def SubmitRun(self, request: pb.SubmitRunRequest, context: Any) -> pb.Run:
        arguments = json_from(request.arguments_json, "arguments", {})
        run = await self._runs.submit(request.task, arguments, **submit_options(request))
        return self._run_message(run)

    async def SubmitRuns(
        self, request: pb.SubmitRunsRequest, context: Any
    ) -> pb.SubmitRunsResponse:
        submissions = await asyncio.gather(*map(self._submit_one, request.runs))
        return pb.SubmitRunsResponse(submissions=submissions)

    async def _submit_one(self, request: pb.SubmitRunRequest) -> pb.Submission:
        try:
            return pb.Submission(run=await self.SubmitRun(request, None))
        except Exception as error:
            code, details = status_of(error)
            return pb.Submission(code=code.value[0], details=details)

    async def GetRun(self, request: pb.RunRequest, context: Any) -> pb.Run:
        return self._run_message(await self._runs.get(request.id))

    async def WaitRun(self, request: pb.RunRequest, context: Any) -> pb.Run:
        return self._run_message(await self._runs.wait(request.id))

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
        page, token = page_of(request, runs, self._run_message, lambda run: run.number)
        return pb.ListRunsResponse(runs=page, next_page_token=token)

    async def WatchRuns(self, request: pb.RunRequest, context: Any) -> AsyncIterator[pb.Run]:
        changes = self._runs.watch(request.id or None)
        await context.send_initial_metadata(())
        async for run in changes:
            yield self._run_message(run)

    async def CancelRun(self, request: pb.RunRequest, context: Any) -> pb.Run:
        return self._run_message(await self._runs.cancel(request.id))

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
        text = given(request, "arguments_json")
        arguments = None if text is None else json_from(text, "arguments")
        if text is not None and not isinstance(arguments, dict):
            raise InvalidInput("arguments: expected a JSON object")
        return self._run_message(await self._runs.retry(request.id, arguments=arguments))

    async def PauseRun(self, request: pb.RunRequest, context: Any) -> pb.Run:
        return self._run_message(await self._runs.pause(request.id))

    async def ResumeRun(self, request: pb.RunRequest, context: Any) -> pb.Run:
        return self._run_message(await self._runs.resume(request.id))

    async def SendMessage(self, request: pb.SendMessageRequest, context: Any) -> pb.Run:
        value = json_from(request.value_json or "null", "value")
        return self._run_message(await self._runs.send(request.id, request.name, value))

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

    async def ListRunSteps(
        self, request: pb.ListRunStepsRequest, context: Any
    ) -> pb.ListRunStepsResponse:
        offset = cursor_of(request, int) or request.offset
        steps = await self._runs.steps(request.id, offset=offset, limit=size_of(request))
        page, token = page_of(request, steps, step_message, lambda step: step.offset + 1)
        return pb.ListRunStepsResponse(steps=page, next_page_token=token)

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
        return self._run_message(await self._schedules.run_now(request.id))

    async def DeleteSchedule(self, request: pb.ScheduleRequest, context: Any) -> pb.Schedule:
        schedule = await self._schedules.get(request.id)
        await self._schedules.delete(request.id)
        return schedule_message(schedule)

    async def PreviewCadence(self, request: pb.Cadence, context: Any) -> pb.CadencePreview:
        slots = await self._schedules.preview(cadence := cadence_from(request))
        return pb.CadencePreview(
            description=cadence.describe(),
            next_slots_ms=map(to_ms, slots),
        )
