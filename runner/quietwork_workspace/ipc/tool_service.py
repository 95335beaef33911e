"""The Tools service."""

from collections.abc import Callable
from typing import Any

from quietwork_proto.authentication import bearer_token
from quietwork_proto.v1 import agent_pb2 as pb
from quietwork_proto.v1 import agent_pb2_grpc as rpc
from quietwork_server.control.messages import json_from, json_text
from quietwork_workspace.agent.tools.callers import OUTSIDE, Caller
from quietwork_workspace.agent.tools.task_tools import Tools
from quietwork_workspace.agent.traversals import Traversals


class ToolService(rpc.ToolsServicer):
    def __init__(
        self, tools: Tools, traversals: Traversals, is_owner: Callable[[str], bool]
    ) -> None:
        self._tools, self._traversals, self._is_owner = tools, traversals, is_owner

    async def Use(self, request: pb.ToolCall, context: Any) -> pb.ToolResult:
        caller = Caller(OUTSIDE, request.key)
        if not self._is_owner(token := bearer_token(context.invocation_metadata())):
            permit = self._traversals.permit_for(token)
            waiter = self._traversals.waiting.get(permit.thread_id)
            caller = Caller(permit.guard, request.key, permit.thread_id, waiter)
        arguments = json_from(request.arguments_json, "arguments", {})
        return pb.ToolResult(
            result_json=json_text(await self._tools.use(caller, request.name, arguments))
        )
