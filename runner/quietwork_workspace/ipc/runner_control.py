"""The part of Control that any runner has: a store's, and health, events and hosted bodies."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import aclosing
from functools import partial
from typing import Any

from quietwork.bodies.calls import current_call
from quietwork.errors import ChannelFull
from quietwork.health import Health
from quietwork.runner import TaskRunner, wiring_of
from quietwork.runs.api import until_at_rest
from quietwork.runs.model import NewRun, new_id
from quietwork_proto.v1 import control_pb2 as pb
from quietwork_workspace import doctor
from quietwork_workspace.ipc.hosted import Host
from quietwork_workspace.ipc.messages import (
    explanation_message,
    health_message,
    json_from,
    worker_message,
)
from quietwork_workspace.ipc.paging import cursor_of, page_of, size_of
from quietwork_workspace.ipc.store_control import StoreControl


class RunnerControl(StoreControl):
    def __init__(self, runner: TaskRunner, stop_requested: asyncio.Event) -> None:
        self._runner, self._wiring, self._stop_requested = runner, wiring_of(runner), stop_requested
        super().__init__(runner.runs, runner.schedules, self._wiring)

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

    async def SetCondition(self, request: pb.SetConditionRequest, context: Any) -> pb.Health:
        self._runner.conditions.set(request.name, request.holds)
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
            return self._message(await self._runner.schedules.run_now(task.name))
        new = NewRun(
            id=new_id(self._wiring.clock.now()),
            task=task.name,
            title=task.name,
            arguments=task.signature.dump({}),
            reason="manual",
        )
        return self._message(await self._wiring.queue.add(new))

    async def WaitRun(self, request: pb.RunRequest, context: Any) -> pb.Run:
        self._wiring.queue.ask_for(request.id)
        if waiter := self._wiring.executor.attempt_of(request.waiter):
            current_call.set(waiter.call)
        wait = partial(until_at_rest, self._runs) if request.until_waiting else self._runs.wait
        return self._message(await wait(request.id))
