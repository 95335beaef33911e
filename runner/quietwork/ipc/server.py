"""The runtime's gRPC server: its socket, its token, and the file that tells others where it is."""

import asyncio
import json
import os
import secrets
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

import grpc
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection

from quietwork.core.calls import off_loop
from quietwork.core.errors import StorageError
from quietwork.doctor import Check
from quietwork.ipc.statuses import Statuses
from quietwork_proto.endpoint import FILE_NAME, Endpoint, write_private
from quietwork_proto.listening import ANY_LOOPBACK_PORT, TokenCheck, listen, same_token
from quietwork_proto.places import socket_address
from quietwork_proto.v1 import agent_pb2_grpc, control_pb2_grpc

if TYPE_CHECKING:
    from quietwork.ipc.callbacks import WorkspaceService

CONTROL = "quietwork.v1.Control"
_CALLBACKS = "/quietwork.agent.v1.Workspace/"
_TOOLS = "/quietwork.agent.v1.Tools/"


class Server:
    endpoint: Endpoint
    _server: grpc.aio.Server

    def __init__(self, state: Path, *, transport: str, brief: bool) -> None:
        self._state, self._transport, self._brief = state, transport, brief
        self._token = secrets.token_urlsafe(32)
        self.stop_requested = asyncio.Event()

    def is_owner(self, token: str) -> bool:
        return same_token(token, self._token)

    async def start(
        self, control: Any, callbacks: "WorkspaceService | None" = None, tools: Any = None
    ) -> None:
        def admits(method: str, token: str) -> bool:
            # A traversal's token opens only callbacks and tools. The owner's opens no callback.
            if method.startswith((_CALLBACKS, _TOOLS)) and callbacks and callbacks.admits(token):
                return True
            return self.is_owner(token) and not method.startswith(_CALLBACKS)

        try:
            wanted = await off_loop(lambda: self._address_for("control"))
            self._server, address = listen(wanted, TokenCheck(admits), Statuses())
        except (OSError, RuntimeError) as error:
            raise StorageError(
                f'no socket can be made: {error}. Set transport = "tcp" in the user\'s config.'
            ) from None
        self.endpoint = Endpoint(address, str(self._state / "token"), os.getpid())
        control_pb2_grpc.add_ControlServicer_to_server(control, self._server)
        if callbacks is not None:
            agent_pb2_grpc.add_WorkspaceServicer_to_server(callbacks, self._server)
            agent_pb2_grpc.add_ToolsServicer_to_server(tools, self._server)
        standard = health.aio.HealthServicer()
        await standard.set(CONTROL, health_pb2.HealthCheckResponse.SERVING)
        health_pb2_grpc.add_HealthServicer_to_server(standard, self._server)
        names = (CONTROL, health.SERVICE_NAME, reflection.SERVICE_NAME)
        reflection.enable_server_reflection(names, self._server)
        await self._server.start()

    async def stop(self) -> None:
        await self._server.stop(grace=0.2)

    async def publish(self) -> None:
        def write() -> None:
            write_private(Path(self.endpoint.token_file), self._token)
            record = {**asdict(self.endpoint), "brief": self._brief}
            write_private(self._state / FILE_NAME, json.dumps(record))

        try:
            await off_loop(write)
        except OSError as error:
            raise StorageError(f"{self._state} cannot be written: {error.strerror}.") from None

    def unpublish(self) -> None:
        for path in (self._state / FILE_NAME, Path(self.endpoint.token_file)):
            with suppress(OSError):
                path.unlink()

    def addresses_for_sidecar(self) -> dict[str, Any]:
        return {"runtime": self.endpoint.address, "address": self._address_for("agent")}

    def check(self) -> Check:
        return Check("socket", True, f"It answers at {self.endpoint.address}.")

    def _address_for(self, role: str) -> str:
        return ANY_LOOPBACK_PORT if self._transport == "tcp" else socket_address(self._state, role)
