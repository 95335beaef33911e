"""A workspace, behind Control."""

import os
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any

from quietwork.runner import wiring_of
from quietwork_workspace.ipc.agent_control import WorkspaceControl
from quietwork_workspace.ipc.callbacks import WorkspaceService
from quietwork_workspace.ipc.server import Server
from quietwork_workspace.ipc.tool_service import ToolService
from quietwork_workspace.workspace import Runtime, wire_workspace


@asynccontextmanager
async def serve_workspace(
    path: str | os.PathLike[str], **options: Any
) -> AsyncIterator[tuple[Runtime, Server]]:
    async with wire_workspace(path, **options) as runtime:
        wiring, conductor = wiring_of(runtime.runner), runtime.conductor
        transport = conductor.models.user.transport
        server = Server(runtime.state, transport=transport, brief=runtime.brief)
        callbacks = WorkspaceService(conductor, runtime.index, runtime.database, wiring.clock)
        tools = ToolService(runtime.tools, conductor.traversals, server.is_owner)
        # It listens until the last, as the sidecar calls back while it finishes its step.
        async with (
            server.listening(WorkspaceControl(runtime, server), callbacks, tools),
            runtime.running(server.addresses_for_sidecar),
            server.published(wiring.board),
        ):
            yield runtime, server
