"""The part of Control that is about schedules."""

from typing import TYPE_CHECKING, Any

from quietwork.core.durations import to_ms
from quietwork.core.schedules import ScheduleChanges, Schedules
from quietwork.ipc.messages import cadence_from, given, json_from, run_message, schedule_message
from quietwork.ipc.paging import cursor_of, page_of, size_of
from quietwork_proto.v1 import control_pb2 as pb

if TYPE_CHECKING:  # The generated base calls every method abstract, and a worker has only some.
    _Servicer = object
else:
    from quietwork_proto.v1.control_pb2_grpc import ControlServicer as _Servicer


class ScheduleControl(_Servicer):
    def __init__(self, schedules: Schedules) -> None:
        self._schedules = schedules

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
        return pb.CadencePreview(description=cadence.describe(), next_slots_ms=map(to_ms, slots))
