"""Starts the sidecar process on demand, restarts it with backoff, and stops it when idle."""

import asyncio
import logging
import secrets
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import anyio

from quietwork import ExecutionFailed, StorageError, TransientError
from quietwork.extension import EPSILON, Call, Clock, Damaged, Waker, is_damaged, run_in_thread
from quietwork_proto.channels import channel_to
from quietwork_proto.v1 import agent_pb2_grpc as rpc
from quietwork_workspace.process.child_process import Child, ChildProcessFailed, backoff_after

log = logging.getLogger("quietwork.agent")

IDLE_TIMEOUT = 60.0
# A new sidecar may have to wait for the previous one to finish its last step.
START_TIMEOUT = 90.0
# After this many failures in a row, a failed start is no longer a transient error.
MAX_START_FAILURES = 3

if TYPE_CHECKING:
    AgentStub = rpc.AgentAsyncStub


class SidecarLost(ExecutionFailed, TransientError):
    """The sidecar exited before it gave an outcome, so the trigger is worth sending again."""


class Sidecar:
    def __init__(
        self,
        state: Path,
        clock: Clock,
        *,
        launch: Callable[[], dict[str, Any]],
        busy: Callable[[], bool],
        on_exit: Callable[[], None],
    ) -> None:
        self._state, self._clock = state, clock
        self._launch, self._busy, self._on_exit = launch, busy, on_exit
        self._waker = Waker(clock)
        self._ready: asyncio.Future[AgentStub] | None = None
        self._child: Child | None = None
        self._last_used = clock.awake()
        self._failures, self._not_before = 0, 0.0
        self.stub: AgentStub | None = None
        """The sidecar's gRPC stub while it is running, and otherwise None."""
        self.starts = 0

    @property
    def pid(self) -> int | None:
        return None if self._child is None else self._child.process.pid

    def request_start(self) -> "asyncio.Future[AgentStub]":
        """Start the sidecar unless it is running. The future resolves when it is ready."""
        self.touch()
        if self._ready is None:
            self._ready = asyncio.get_running_loop().create_future()
            self._ready.add_done_callback(lambda done: done.cancelled() or done.exception())
        return self._ready

    async def connect(self) -> "AgentStub":
        return await asyncio.shield(self.request_start())

    def touch(self) -> None:
        """Restart the idle timer."""
        self._last_used = self._clock.awake()
        self._waker.wake()

    def reset_failures(self) -> None:
        self._failures = 0

    async def serve(self) -> None:
        """Run a sidecar process each time that one is requested, until cancelled."""
        while True:
            while self._ready is None:
                await self._waker.wait()
            await anyio.sleep(max(0.0, self._not_before - anyio.current_time()))
            ready = self._ready
            try:
                await self._run_process(ready)
            except StorageError as error:  # No retry can help.
                ready.set_exception(ExecutionFailed(str(error)))
            except (ChildProcessFailed, OSError, TimeoutError) as error:
                reason = str(error) or f"it did not answer within {START_TIMEOUT:.0f} s"
                log.error("the sidecar failed: %s", reason)
                self._failures += 1
                self._not_before = anyio.current_time() + backoff_after(self._failures)
                if not ready.done():
                    kind = SidecarLost if self._failures < MAX_START_FAILURES else ExecutionFailed
                    ready.set_exception(kind(f"the sidecar did not start: {reason}"))

    async def _run_process(self, ready: "asyncio.Future[AgentStub]") -> None:
        token, exited = secrets.token_urlsafe(32), None
        try:
            child = self._child = await run_in_thread(partial(self._spawn, token))
            self.starts += 1
            (exited := child.watch()).when_ended(self._waker.wake)
            try:
                with anyio.fail_after(START_TIMEOUT):
                    address = (await run_in_thread(child.receive))["address"]
            except (TimeoutError, ChildProcessFailed):
                child.process.kill()
                raise
            channel = channel_to(address, token)
            try:
                self.stub = rpc.AgentStub(channel)
                ready.set_result(self.stub)
                await self._until_idle(exited)
            finally:
                self.stub = self._ready = None
                self._on_exit()
                with anyio.CancelScope(shield=True):
                    await channel.close()
        finally:
            if self._ready is ready:
                self._ready = None
            await self._shut_down(exited)

    def _spawn(self, token: str) -> Child:
        if is_damaged(checkpoints := self._state / "checkpoints.db"):
            raise Damaged(checkpoints)
        launch = {"token": token, "checkpoints": str(checkpoints)}
        return Child("quietwork_sidecar", launch | self._launch(), self._state / "sidecar.log")

    async def _until_idle(self, exited: Call) -> None:
        self.touch()
        while not exited.finished:
            left = None if self._busy() else self._last_used + IDLE_TIMEOUT - self._clock.awake()
            if left is not None and left <= EPSILON:
                return
            await self._waker.wait(seconds=left)
        raise ChildProcessFailed(f"it exited with status {exited.result}")

    async def _shut_down(self, exited: Call | None) -> None:
        child, self._child = self._child, None
        if child is not None and exited is not None:
            child.dismiss()
            exited.when_ended(child.release)
            # The process usually exits at once. If it is finishing a step, the next sidecar waits
            # for its lock.
            with anyio.CancelScope(shield=True), suppress(TimeoutError), anyio.fail_after(0.7):
                await exited.ended()
