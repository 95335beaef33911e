"""One traversal's line to the runtime. The token lives here, and so is never checkpointed."""

import asyncio
from collections.abc import Awaitable, Callable, Iterable, Sequence
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, Literal, TypeVar

import grpc

from quietwork_proto.v1 import agent_pb2 as pb
from quietwork_proto.v1 import agent_pb2_grpc as rpc
from quietwork_sidecar.values import Edit, Finding, IndexedPage, messages_of

T = TypeVar("T")

CALL_TIMEOUT = 600
HEARTBEAT = 60
Links = Literal["none", "broken", "all"]

_CUT_OFF = (
    grpc.StatusCode.UNAVAILABLE,
    grpc.StatusCode.UNAUTHENTICATED,
    grpc.StatusCode.CANCELLED,
)


class RuntimeGone(Exception):
    """The runtime has gone, or has withdrawn this traversal's token. The step has not failed."""


class Refused(Exception):
    """The runtime refused the call: the guard does not allow it, or it is not valid."""


class Line:
    def __init__(self, request: pb.TriggerRequest, runtime: grpc.aio.Channel, state: Path) -> None:
        self.request, self.state = request, state
        self.trouble: tuple[str, str] | None = None
        """An outcome other than `completed` for a traversal that still goes to its end, and why."""
        self.retry_after = 0.0
        """Seconds that the model's server has asked for."""
        self.result: dict[str, Any] = {}
        self._stub, self._tools = rpc.WorkspaceStub(runtime), rpc.ToolsStub(runtime)
        self._metadata = (("authorization", f"Bearer {request.token}"),)
        self._memo: dict[object, Any] = {}

    async def call(self, method: str, request: object = None) -> Any:
        try:
            return await getattr(self._tools if method == "Use" else self._stub, method)(
                request or pb.Nothing(), metadata=self._metadata, timeout=CALL_TIMEOUT
            )
        except grpc.aio.AioRpcError as error:
            if error.code() in _CUT_OFF:
                raise RuntimeGone(error.details()) from None
            if error.code().name in (
                "PERMISSION_DENIED",
                "INVALID_ARGUMENT",
                "NOT_FOUND",
                "RESOURCE_EXHAUSTED",
            ):
                raise Refused(error.details()) from None
            raise RuntimeError(error.details()) from None

    async def once(self, build: Callable[["Line"], Awaitable[T]]) -> T:
        """What is too large for a checkpoint is kept here, and built again after a resumption."""
        if build not in self._memo:
            self._memo[build] = await build(self)
        value: T = self._memo[build]
        return value

    async def log(self, text: str, done: int | None = None, total: int | None = None) -> None:
        await self.call("Step", pb.StepRequest(text=text, done=done, total=total))

    async def section(self, name: str, text: str) -> None:
        await self.call("Step", pb.StepRequest(section=name, text=text[-200_000:]))

    async def while_alive(self, work: Awaitable[T]) -> T:
        """For work that is silent for longer than the idle limit, and has a limit of its own."""
        task = asyncio.ensure_future(work)
        try:
            while not (await asyncio.wait([task], timeout=HEARTBEAT))[0]:
                await self.log("")
            return task.result()
        finally:
            task.cancel()

    async def batch(
        self, after: str, *, links: Links = "none", **options: Any
    ) -> list[IndexedPage]:
        request = pb.ReadPagesRequest(after=after, links=links, **{"limit": 200, **options})
        return [IndexedPage(page) for page in (await self.call("ReadPages", request)).pages]

    async def every_page(self, use: Callable[[list[IndexedPage]], None]) -> None:
        """`use` gets each batch in turn, on a thread, while the runtime reads the next."""
        read = partial(self.batch, limit=1000, text=True, links="all")
        pages = await read("")
        while pages:
            pages, _ = await asyncio.gather(read(pages[-1].path), asyncio.to_thread(use, pages))

    async def page(self, path: str, **options: Any) -> IndexedPage | None:
        return (await self.pages([path], **options)).get(path)

    async def pages(self, paths: Iterable[str], **options: Any) -> dict[str, IndexedPage]:
        """Those of them that are pages, with their text, fields and links."""
        wanted, found = sorted(paths), list[IndexedPage]()
        options = {"links": "all", "text": True, "fields": True, **options}
        while wanted and (some := await self.batch("", paths=wanted, **options)):
            found += some
            wanted = [path for path in wanted if path > some[-1].path]
        return {page.path: page for page in found if page.kind == "page"}

    async def report(self, findings: Iterable[Finding]) -> None:
        messages = (pb.Finding(**vars(finding)) for finding in findings)
        while some := list(islice(messages, 1000)):
            await self.call("Report", pb.ReportRequest(findings=some))

    async def submit(self, summary: str, edits: Sequence[Edit], **details: Any) -> pb.Verdict:
        proposal = pb.Proposal(summary=summary, edits=messages_of(edits), **details)
        verdict: pb.Verdict = await self.call("Submit", proposal)
        return verdict

    async def offer(self, summary: str, edits: Sequence[Edit], **details: Any) -> pb.Verdict:
        """Like `submit`, but one that is not valid costs only itself."""
        try:
            return await self.submit(summary, edits, **details)
        except Refused as error:
            await self.log(f"Not proposed: {summary}: {error}")
            return pb.Verdict(verdict="refused")
