"""The Control methods that any runner serves: those of a store, plus health, events and hosts."""

from collections.abc import AsyncIterator
from contextlib import aclosing
from typing import Any

from quietwork import ChannelFull, Health, TaskRunner
from quietwork.extension import Extension
from quietwork_proto.v1 import control_pb2 as pb
from quietwork_server import doctor
from quietwork_server.control.hosted.host_stream import HostStream
from quietwork_server.control.messages import (
    health_message,
    json_from,
    worker_message,
)
from quietwork_server.control.paging import cursor_of, page_of, size_of
from quietwork_server.control.store_service import StoreControl
from quietwork_server.ipc_server import IpcServer


class RunnerControl(StoreControl):
    def __init__(self, runner: TaskRunner, server: IpcServer) -> None:
        self._runner, self._extension, self._ipc_server = runner, Extension(runner), server
        super().__init__(runner, self._extension)

    def _health_message(self, health: Health) -> pb.Health:
        return health_message(health)

    async def GetHealth(self, request: pb.GetHealthRequest, context: Any) -> pb.Health:
        return self._health_message(self._runner.health())

    async def WatchHealth(
        self, request: pb.GetHealthRequest, context: Any
    ) -> AsyncIterator[pb.Health]:
        async for health in self._runner.watch_health():
            yield self._health_message(health)

    async def Doctor(self, request: pb.DoctorRequest, context: Any) -> pb.Diagnosis:
        return pb.Diagnosis(checks=[pb.Check(**c._asdict()) for c in await self._diagnose()])

    async def _diagnose(self) -> list[doctor.Check]:
        return await doctor.check_runner(self._extension)

    async def ListWorkers(
        self, request: pb.ListWorkersRequest, context: Any
    ) -> pb.ListWorkersResponse:
        after, workers = cursor_of(request, str) or "", await self._extension.workers()
        found = sorted((w for w in workers if w.id > after), key=lambda w: w.id)[: size_of(request)]
        page, token = page_of(request, found, worker_message, lambda worker: worker.id)
        return pb.ListWorkersResponse(workers=page, next_page_token=token)

    async def SetPaused(self, request: pb.SetPausedRequest, context: Any) -> pb.Health:
        await super().SetPaused(request, context)
        return self._health_message(self._runner.health())

    async def SetCondition(self, request: pb.SetConditionRequest, context: Any) -> pb.Health:
        self._runner.conditions.set(request.name, request.holds)
        return self._health_message(self._runner.health())

    async def Shutdown(self, request: pb.ShutdownRequest, context: Any) -> pb.ShutdownResponse:
        self._ipc_server.stop_requested.set()
        return pb.ShutdownResponse()

    async def RunUntilIdle(
        self, request: pb.RunUntilIdleRequest, context: Any
    ) -> pb.RunUntilIdleResponse:
        stop_requested = self._ipc_server.stop_requested
        await self._ipc_server.become_background(self._extension)
        await self._extension.wait_until_idle(unless=stop_requested)
        return pb.RunUntilIdleResponse(handed_over=stop_requested.is_set())

    async def SendEvents(
        self, request: pb.SendEventsRequest, context: Any
    ) -> pb.SendEventsResponse:
        task, dropped = self._extension.event_task(request.task), 0
        for event in [json_from(text, "events_json") for text in request.events_json]:
            try:
                task.try_send(event)
            except ChannelFull:
                dropped += 1
        return pb.SendEventsResponse(accepted=len(request.events_json) - dropped, dropped=dropped)

    async def Host(
        self, requests: AsyncIterator[pb.FromHost], context: Any
    ) -> AsyncIterator[pb.ToHost]:
        async with aclosing(
            HostStream(self._runner, self._submit_one).serve(requests)
        ) as responses:
            async for response in responses:
                yield response

    async def Trigger(self, request: pb.TriggerRequest, context: Any) -> pb.Run:
        return self._run_message(await self._extension.trigger(request.task))

    async def WaitRun(self, request: pb.RunRequest, context: Any) -> pb.Run:
        self._extension.request(request.id)
        if waiter := self._extension.attempt_of(request.waiter):
            waiter.act_as_function()
        wait = self._extension.wait_until_blocked if request.until_waiting else self._runs.wait
        return self._run_message(await wait(request.id))
