"""The Tools service, through which traversals and outside assistants call the agent's tools."""

from collections.abc import Callable
from typing import Any

from quietwork_proto.authentication import bearer_token
from quietwork_proto.v1 import agent_pb2 as pb
from quietwork_proto.v1 import agent_pb2_grpc as rpc
from quietwork_server.control.messages import json_from, json_text
from quietwork_workspace.agent.tools.callers import EXTERNAL_GUARD, ToolCaller
from quietwork_workspace.agent.tools.task_tools import Tools
from quietwork_workspace.agent.traversals import Traversals


class ToolService(rpc.ToolsServicer):
    def __init__(
        self, tools: Tools, traversals: Traversals, is_owner: Callable[[str], bool]
    ) -> None:
        self._tools, self._traversals, self._is_owner = tools, traversals, is_owner

    async def Use(self, request: pb.ToolCall, context: Any) -> pb.ToolResult:
        caller = ToolCaller(EXTERNAL_GUARD, request.key)
        if not self._is_owner(token := bearer_token(context.invocation_metadata())):
            session = self._traversals.session_for(token)
            waiting_run = self._traversals.waiting.get(session.thread_id)
            caller = ToolCaller(session.guard, request.key, session.thread_id, waiting_run)
        arguments = json_from(request.arguments_json, "arguments", {})
        return pb.ToolResult(
            result_json=json_text(await self._tools.use(caller, request.name, arguments))
        )
