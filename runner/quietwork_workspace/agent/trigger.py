"""Sends one trigger to the sidecar, and waits for its outcome with a timeout."""

import asyncio
from contextlib import suppress
from datetime import timedelta

import grpc

from quietwork import ExecutionFailed
from quietwork.extension import Call, Clock, Timeouts, format_duration
from quietwork_proto.v1 import agent_pb2 as pb
from quietwork_workspace.agent.guard import Guard
from quietwork_workspace.agent.sidecar import Sidecar, SidecarLost
from quietwork_workspace.agent.traversals import Traversals


class Trigger:
    def __init__(self, sidecar: Sidecar, traversals: Traversals, clock: Clock) -> None:
        self._sidecar, self._traversals, self._clock = sidecar, traversals, clock

    async def send(self, request: pb.TriggerRequest, guard: Guard, limit: timedelta) -> pb.Outcome:
        """Return the outcome. A timeout or cancellation ends the wait, but not the traversal."""
        call = Call(lambda: self._exchange(request, guard), threaded=False, task=guard.category)
        try:
            expiry = await Timeouts(self._clock, lifetime=limit).watch(call)
        finally:
            call.cancel()
        if expiry is not None:
            raise ExecutionFailed(
                f"the trigger timed out after {format_duration(limit)}."
                " The traversal goes on, and the next trigger joins it."
            )
        if call.error is not None:
            raise call.error
        outcome: pb.Outcome = call.result
        return outcome

    async def stop(self, thread_id: str) -> None:
        """Stop the thread's traversal, revoking its token first so that it changes nothing more."""
        self._traversals.close_sessions(thread_id)
        if (stub := self._sidecar.stub) is not None:
            with suppress(grpc.aio.AioRpcError):
                await stub.Stop(pb.StopRequest(thread_id=thread_id), timeout=2)

    async def _exchange(self, request: pb.TriggerRequest, guard: Guard) -> pb.Outcome:
        stub = await self._sidecar.connect()
        session = self._traversals.open_session(guard, request.thread_id)
        request.token, joined, outcome = session.token, False, None
        replies = stub.Trigger(request)
        try:
            async for reply in replies:
                if reply.HasField("outcome"):
                    outcome = reply.outcome
                elif joined := reply.joined:
                    # A joined traversal keeps its own token.
                    self._traversals.close_session(session)
        except grpc.aio.AioRpcError:
            self._traversals.close_session(session)
        except asyncio.CancelledError:
            if (task := asyncio.current_task()) and task.cancelling():
                replies.cancel()
                raise
            # gRPC also raises CancelledError when the channel closes during a call.
        if outcome is None or outcome.outcome == "interrupted":
            self._traversals.close_session(session)
            raise SidecarLost("the sidecar stopped mid-graph. The next trigger resumes it.")
        self._sidecar.reset_failures()
        if joined:
            outcome.start = "joined"
        return outcome
