"""Opens a workspace, and serves its gRPC services."""

import os
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import partial
from typing import Any

import grpc

from quietwork.extension import Extension
from quietwork_proto.endpoint import wait_for_socket
from quietwork_proto.v1 import agent_pb2_grpc
from quietwork_server.ipc_server import IpcServer
from quietwork_workspace.ipc.agent_control import WorkspaceControl
from quietwork_workspace.ipc.tool_service import ToolService
from quietwork_workspace.ipc.workspace_service import WorkspaceService
from quietwork_workspace.runtime import Runtime, build_runtime

_CALLBACKS = "/quietwork.agent.v1.Workspace/"
_TOOLS = "/quietwork.agent.v1.Tools/"


class _SidecarServices:
    def __init__(self, callbacks: WorkspaceService, tools: ToolService) -> None:
        self._callbacks, self._tools = callbacks, tools

    def add_to(self, server: grpc.aio.Server) -> None:
        agent_pb2_grpc.add_WorkspaceServicer_to_server(self._callbacks, server)
        agent_pb2_grpc.add_ToolsServicer_to_server(self._tools, server)

    def admits(self, method: str, token: str) -> bool | None:
        """Whether `token` may call `method`, or None to leave the decision to the server.

        A traversal's token is valid only for the Workspace and Tools services. The Control token is
        not valid for the Workspace service.
        """
        if method.startswith((_CALLBACKS, _TOOLS)) and self._callbacks.admits(token):
            return True
        return False if method.startswith(_CALLBACKS) else None


def _addresses_for_sidecar(server: IpcServer) -> dict[str, Any]:
    """Where the sidecar listens and calls back. This blocks until the runtime's socket exists."""
    wait_for_socket(server.endpoint.address)
    return {"runtime": server.endpoint.address, "address": server.address_for("agent")}


@asynccontextmanager
async def serve_workspace(
    path: str | os.PathLike[str], **options: Any
) -> AsyncIterator[tuple[Runtime, IpcServer]]:
    async with build_runtime(path, **options) as runtime:
        extension, supervisor = Extension(runtime.runner), runtime.supervisor
        transport = supervisor.models.user.transport
        server = IpcServer(runtime.state, transport=transport, brief=runtime.one_shot)
        if options.get("background"):
            await server.become_background(extension)
        callbacks = WorkspaceService(supervisor, runtime.index, runtime.database, extension.clock)
        tools = ToolService(runtime.tools, supervisor.traversals, server.is_owner)
        # The server stops last, because the sidecar calls it while finishing its step.
        async with (
            server.listening(WorkspaceControl(runtime, server), _SidecarServices(callbacks, tools)),
            runtime.running(partial(_addresses_for_sidecar, server)),
            server.published(extension.monitor),
        ):
            yield runtime, server
