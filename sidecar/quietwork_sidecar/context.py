"""What a graph is handed as its LangGraph runtime context: its only way to the workspace.

The token lives here, as a context is never checkpointed.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import grpc

from quietwork_proto.v1 import agent_pb2 as pb
from quietwork_proto.v1 import agent_pb2_grpc as rpc

CALL_TIMEOUT = 120
_CUT_OFF = (
    grpc.StatusCode.UNAVAILABLE,
    grpc.StatusCode.UNAUTHENTICATED,
    grpc.StatusCode.CANCELLED,
)


class RuntimeGone(Exception):
    """The runtime has gone, or has withdrawn this traversal's token. The step has not failed."""


class Refused(Exception):
    """The runtime refused the call: the guard does not allow it, or it is not valid."""


@dataclass(init=False, repr=False)  # LangGraph takes only a dataclass or a model as a context.
class AgentContext:
    category: str
    scope_summary: str
    invocation_reason: str

    def __init__(self, request: pb.TriggerRequest, runtime: grpc.aio.Channel) -> None:
        self.category = request.category
        self.scope_summary = request.scope_summary
        self.invocation_reason = request.invocation_reason
        self._stub = rpc.WorkspaceStub(runtime)
        self._metadata = (("authorization", f"Bearer {request.token}"),)

    async def survey(self) -> pb.SurveyReply:
        reply: pb.SurveyReply = await call(self, "Survey", pb.Nothing())
        return reply

    async def read_pages(
        self, *, after: str = "", limit: int = 200, links: Literal["none", "broken", "all"] = "none"
    ) -> Sequence[pb.Page]:
        """The next pages by path. There may be fewer than `limit`; there are none at the end."""
        request = pb.ReadPagesRequest(after=after, limit=limit, links=links)
        return list((await call(self, "ReadPages", request)).pages)

    async def report(
        self, findings: Iterable[pb.Finding], covers: pb.Coverage | None = None
    ) -> None:
        await call(self, "Report", pb.ReportRequest(findings=findings, covers=covers))

    async def log(self, text: str, *, done: int | None = None, total: int | None = None) -> None:
        """Add a line, and perhaps progress, to the record of the run that is waiting."""
        await call(self, "Step", pb.StepRequest(text=text, done=done, total=total))


async def call(context: AgentContext, method: str, request: object) -> Any:
    try:
        return await getattr(context._stub, method)(
            request, metadata=context._metadata, timeout=CALL_TIMEOUT
        )
    except grpc.aio.AioRpcError as error:
        if error.code() in _CUT_OFF:
            raise RuntimeGone(error.details()) from None
        if error.code() in (grpc.StatusCode.PERMISSION_DENIED, grpc.StatusCode.INVALID_ARGUMENT):
            raise Refused(error.details()) from None
        raise RuntimeError(error.details()) from None
