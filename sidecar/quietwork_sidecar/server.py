"""The Agent service."""

import asyncio
from collections.abc import AsyncIterator, Callable
from pathlib import Path
from typing import Any

import grpc

from quietwork_proto.authentication import TokenInterceptor, bind_server, tokens_match
from quietwork_proto.channels import OPTIONS
from quietwork_proto.v1 import agent_pb2 as pb
from quietwork_proto.v1 import agent_pb2_grpc as rpc
from quietwork_sidecar.threads import Threads, open_threads
from quietwork_sidecar.traversal import Traversal


class Agent(rpc.AgentServicer):
    def __init__(
        self, threads: Threads, runtime: grpc.aio.Channel, group: asyncio.TaskGroup
    ) -> None:
        self._threads, self._runtime, self._group = threads, runtime, group
        # LangGraph has no lock for a thread, so this is it: one traversal for each thread_id.
        self._live: dict[str, Traversal] = {}
        self._draining = False

    async def Trigger(
        self, request: pb.TriggerRequest, context: Any
    ) -> AsyncIterator[pb.TriggerReply]:
        while (traversal := self._live.get(request.thread_id)) and traversal.ending:
            await traversal.ended.wait()
        if self._draining:
            await context.abort(grpc.StatusCode.UNAVAILABLE, "the sidecar is stopping")
        joined = traversal is not None
        if traversal is None:
            traversal = Traversal(request, self._threads, self._runtime)
            self._live[request.thread_id] = traversal
            # gRPC cancels this handler when the runtime stops waiting. The traversal goes on.
            self._group.create_task(self._conduct(request.thread_id, traversal))
        yield pb.TriggerReply(joined=joined)
        await traversal.ended.wait()
        yield pb.TriggerReply(outcome=traversal.outcome)

    async def Stop(self, request: pb.StopRequest, context: Any) -> pb.Nothing:
        if traversal := self._live.get(request.thread_id):
            traversal.stop()
            await traversal.ended.wait()
        return pb.Nothing()

    def drain(self) -> None:
        self._draining = True
        for traversal in self._live.values():
            traversal.drain()

    async def _conduct(self, thread_id: str, traversal: Traversal) -> None:
        try:
            await traversal.run()
        finally:
            del self._live[thread_id]
            traversal.ended.set()


async def serve(launch: dict[str, Any], ready: Callable[[str, Callable[[], object]], None]) -> None:
    """Serve until the function handed to `ready` is called, from any thread."""
    loop, leaving = asyncio.get_running_loop(), asyncio.Event()
    async with (
        open_threads(Path(launch["checkpoints"])) as threads,
        grpc.aio.insecure_channel(launch["runtime"], OPTIONS) as runtime,
    ):
        check = TokenInterceptor(lambda _, token: tokens_match(token, launch["token"]))
        server, address = bind_server(launch["address"], check)
        async with asyncio.TaskGroup() as group:
            rpc.add_AgentServicer_to_server(agent := Agent(threads, runtime, group), server)
            await server.start()
            ready(address, lambda: loop.call_soon_threadsafe(leaving.set))
            await leaving.wait()
            agent.drain()
        await server.stop(grace=0.2)
