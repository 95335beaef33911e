"""The runtime's gRPC server, with its socket, its token and its endpoint file."""

import asyncio
import json
import logging
import os
import secrets
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, nullcontext, suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any, Protocol

import anyio
import grpc
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection

from quietwork import StorageError
from quietwork.extension import Extension, HealthMonitor, run_in_thread
from quietwork_proto.authentication import (
    ANY_LOOPBACK_PORT,
    TokenInterceptor,
    bind_server,
    tokens_match,
)
from quietwork_proto.endpoint import (
    FILE_NAME,
    SOCKET_CHECK_SECONDS,
    Endpoint,
    socket_is_missing,
    write_private,
)
from quietwork_proto.paths import socket_address
from quietwork_proto.v1 import control_pb2_grpc
from quietwork_server.background_services import in_background
from quietwork_server.doctor import Check
from quietwork_server.statuses import StatusInterceptor

log = logging.getLogger("quietwork.ipc")

CHECK_INTERVAL = SOCKET_CHECK_SECONDS
CONTROL = "quietwork.v1.Control"


class MoreServices(Protocol):
    """Services to serve besides Control. They may accept tokens of their own."""

    def add_to(self, server: grpc.aio.Server) -> None: ...

    def admits(self, method: str, token: str) -> bool | None:
        """Whether the token may call the method, or None to accept only the owner's token."""


class IpcServer:
    endpoint: Endpoint

    def __init__(self, state: Path, *, transport: str, brief: bool) -> None:
        self._state, self._transport, self._brief = state, transport, brief
        self._is_background = self._published = False
        self._token = secrets.token_urlsafe(32)
        self._servers: list[grpc.aio.Server] = []
        self.stop_requested = asyncio.Event()

    def is_owner(self, token: str) -> bool:
        return tokens_match(token, self._token)

    @asynccontextmanager
    async def listening(
        self, control: Any, extra: MoreServices | None = None
    ) -> AsyncIterator[None]:
        self._servicers = control, extra
        await self._listen()
        try:
            yield
        finally:
            with anyio.CancelScope(shield=True):
                for server in self._servers:
                    await server.stop(grace=0.2)

    @asynccontextmanager
    async def published(self, monitor: HealthMonitor) -> AsyncIterator[None]:
        """Keep the token and endpoint files in place during the block, for clients to find."""
        reachable = in_background("socket", self._recreate_deleted_files, monitor)
        async with nullcontext() if self._brief else reachable:
            try:
                await self._publish()
                self._published = True
                yield
            finally:
                for path in self._published_files():
                    with suppress(OSError):
                        path.unlink()

    async def become_background(self, extension: Extension) -> None:
        """From now on hosts do not attach, and a runtime that is launched makes this one stop."""
        self._is_background = True
        await extension.set_background(self.stop_requested.set)
        if self._published:
            await self._publish()

    def _published_files(self) -> tuple[Path, Path]:
        return self._state / FILE_NAME, Path(self.endpoint.token_file)

    async def _recreate_deleted_files(self) -> None:
        """Recreate the socket and files if a disk cleaner deletes them.

        Open connections are kept.
        """
        while True:
            await asyncio.sleep(CHECK_INTERVAL)
            if socket_is_missing(self.endpoint.address):
                log.warning("the socket was deleted, so it is made again")
                await self._listen()
            if not all(map(Path.exists, self._published_files())) and self._state.exists():
                log.warning("the token or the endpoint file was deleted, so it is written again")
                await self._publish()

    async def _listen(self) -> None:
        control, extra = self._servicers

        def admits(method: str, token: str) -> bool:
            verdict = None if extra is None else extra.admits(method, token)
            return self.is_owner(token) if verdict is None else verdict

        try:
            wanted = await run_in_thread(lambda: self.address_for("control"))
            server, address = bind_server(wanted, TokenInterceptor(admits), StatusInterceptor())
        except (OSError, RuntimeError) as error:
            raise StorageError(
                f'no socket can be made: {error}. Set transport = "tcp" in the user\'s config.'
            ) from None
        self.endpoint = Endpoint(address, str(self._state / "token"), os.getpid())
        control_pb2_grpc.add_ControlServicer_to_server(control, server)
        if extra is not None:
            extra.add_to(server)
        standard = health.aio.HealthServicer()
        await standard.set(CONTROL, health_pb2.HealthCheckResponse.SERVING)
        health_pb2_grpc.add_HealthServicer_to_server(standard, server)
        names = (CONTROL, health.SERVICE_NAME, reflection.SERVICE_NAME)
        reflection.enable_server_reflection(names, server)
        self._servers.append(server)
        await server.start()

    async def _publish(self) -> None:
        def write() -> None:
            write_private(Path(self.endpoint.token_file), self._token)
            record = {**asdict(self.endpoint), "brief": self._brief or self._is_background}
            record["background"] = self._is_background
            write_private(self._state / FILE_NAME, json.dumps(record))

        try:
            await run_in_thread(write)
        except OSError as error:
            raise StorageError(f"{self._state} cannot be written: {error.strerror}.") from None

    def check(self) -> Check:
        return Check("socket", True, f"It answers at {self.endpoint.address}.")

    def address_for(self, role: str) -> str:
        return ANY_LOOPBACK_PORT if self._transport == "tcp" else socket_address(self._state, role)
