"""`workspace_tools`: the tools for a LangChain agent that runs outside the sidecar."""

import asyncio
import os
from collections.abc import Awaitable, Callable

import grpc
from langchain_core.tools import BaseTool

from quietwork_proto.channels import dial_async
from quietwork_proto.endpoint import Endpoint, find_endpoint
from quietwork_proto.v1 import agent_pb2 as pb
from quietwork_proto.v1 import agent_pb2_grpc as rpc
from quietwork_sidecar.runtime_client import CALL_TIMEOUT, Refused
from quietwork_sidecar.tools.toolbox import Toolbox


def workspace_tools(root: str | os.PathLike[str]) -> list[BaseTool]:
    """Async LangChain tools that act on this folder, while a runtime is serving it."""
    return Toolbox(tool_call_sender(lambda: find_endpoint(root))).for_langchain()


def tool_call_sender(
    find: Callable[[], Endpoint | None],
) -> Callable[[pb.ToolCall], Awaitable[pb.ToolResult]]:
    """A function that sends tool calls.

    It looks the runtime up each time, in case it has restarted.
    """

    async def send(call: pb.ToolCall) -> pb.ToolResult:
        if (endpoint := await asyncio.to_thread(find)) is None:
            raise Refused("no runtime is running for this workspace")
        try:
            async with dial_async(endpoint) as channel:
                return await rpc.ToolsStub(channel).Use(call, timeout=CALL_TIMEOUT)
        except grpc.aio.AioRpcError as error:
            raise Refused(error.details()) from None
        except OSError:
            raise Refused("the runtime has stopped") from None

    return send
