"""The Agent gRPC service, through which the runtime starts and stops traversals."""

import asyncio
from collections.abc import AsyncIterator, Callable
from pathlib import Path
from typing import Any

import grpc

from quietwork_proto.authentication import TokenInterceptor, bind_server, tokens_match
from quietwork_proto.channels import OPTIONS
from quietwork_proto.v1 import agent_pb2 as pb
from quietwork_proto.v1 import agent_pb2_grpc as rpc
from quietwork_sidecar.checkpoints import CheckpointStore, open_checkpoints
from quietwork_sidecar.traversal import Traversal


class Agent(rpc.AgentServicer):
    def __init__(
        self, checkpoints: CheckpointStore, runtime: grpc.aio.Channel, group: asyncio.TaskGroup
    ) -> None:
        self._checkpoints, self._runtime, self._group = checkpoints, runtime, group
        # LangGraph does not lock a thread, so this allows one traversal for each thread_id.
        self._running: dict[str, Traversal] = {}
        self._draining = False

    async def Trigger(
        self, request: pb.TriggerRequest, context: Any
    ) -> AsyncIterator[pb.TriggerReply]:
        while (traversal := self._running.get(request.thread_id)) and traversal.ending:
            await traversal.ended.wait()
        if self._draining:
            await context.abort(grpc.StatusCode.UNAVAILABLE, "the sidecar is stopping")
        joined = traversal is not None
        if traversal is None:
            traversal = Traversal(request, self._checkpoints, self._runtime)
            self._running[request.thread_id] = traversal
            # gRPC cancels this handler if the runtime stops waiting, and the traversal must outlive
            # it.
            self._group.create_task(self._run_traversal(request.thread_id, traversal))
        yield pb.TriggerReply(joined=joined)
        await traversal.ended.wait()
        yield pb.TriggerReply(outcome=traversal.outcome)

    async def Stop(self, request: pb.StopRequest, context: Any) -> pb.Nothing:
        if traversal := self._running.get(request.thread_id):
            traversal.stop()
            await traversal.ended.wait()
        return pb.Nothing()

    def drain(self) -> None:
        self._draining = True
        for traversal in self._running.values():
            traversal.drain()

    async def _run_traversal(self, thread_id: str, traversal: Traversal) -> None:
        try:
            await traversal.run()
        finally:
            del self._running[thread_id]
            traversal.ended.set()


async def serve(launch: dict[str, Any], ready: Callable[[str, Callable[[], object]], None]) -> None:
    """Serve Agent.

    `ready` is given the address, and a function that any thread may call to stop.
    """
    loop, stopping = asyncio.get_running_loop(), asyncio.Event()
    async with (
        open_checkpoints(Path(launch["checkpoints"])) as checkpoints,
        grpc.aio.insecure_channel(launch["runtime"], OPTIONS) as runtime,
    ):
        check = TokenInterceptor(lambda _, token: tokens_match(token, launch["token"]))
        server, address = bind_server(launch["address"], check)
        async with asyncio.TaskGroup() as group:
            rpc.add_AgentServicer_to_server(agent := Agent(checkpoints, runtime, group), server)
            await server.start()
            ready(address, lambda: loop.call_soon_threadsafe(stopping.set))
            await stopping.wait()
            agent.drain()
        await server.stop(grace=0.2)
