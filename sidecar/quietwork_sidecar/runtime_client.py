"""The gRPC client through which one traversal calls the runtime.

The traversal's token is kept here and not in the graph's state, so it is never checkpointed.
"""

import asyncio
import copy
from collections.abc import Awaitable, Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, Literal, TypeVar

import grpc

from quietwork_proto.v1 import agent_pb2 as pb
from quietwork_proto.v1 import agent_pb2_grpc as rpc
from quietwork_sidecar.indexed_pages import IndexedPage
from quietwork_sidecar.values import Edit, Finding, edit_messages

T = TypeVar("T")

CALL_TIMEOUT = 600
HEARTBEAT_INTERVAL = 60
Links = Literal["none", "all"]

_DISCONNECTED = (
    grpc.StatusCode.UNAVAILABLE,
    grpc.StatusCode.UNAUTHENTICATED,
    grpc.StatusCode.CANCELLED,
)


class RuntimeGone(Exception):
    """The runtime has exited, or has revoked this traversal's token. The step has not failed."""


class Refused(Exception):
    """The runtime refused the call: the guard does not allow it, or it is not valid."""


@dataclass
class CheckRecord:
    """What one check has read. See `graphs/checks.py`."""

    key: str = ""
    reads: set[str] = field(default_factory=set)
    notes: dict[str, dict[str, Any]] = field(default_factory=dict)
    """What it took from each page, by topic and then by path."""
    earlier_notes: dict[str, dict[str, Any]] = field(default_factory=dict)


class RuntimeClient:
    def __init__(
        self, request: pb.TriggerRequest, runtime: grpc.aio.Channel, state_folder: Path
    ) -> None:
        self.request, self.state_folder = request, state_folder
        self.problem_outcome: tuple[str, str] | None = None
        """The outcome and its reason, if the graph will end but not count as `completed`."""
        self.retry_after = 0.0
        """The seconds that the model's server asked us to wait before retrying."""
        self.result: dict[str, Any] = {}
        self._stub, self._tools = rpc.WorkspaceStub(runtime), rpc.ToolsStub(runtime)
        self._metadata = (("authorization", f"Bearer {request.token}"),)
        self._cache: dict[object, Any] = {}
        self.check, self._of_traversal = CheckRecord(), self

    def for_check(self, check: CheckRecord) -> "RuntimeClient":
        """A client whose reads and results are that check's."""
        (client := copy.copy(self)).check = check
        return client

    async def call(self, method: str, request: object = None) -> Any:
        try:
            return await getattr(self._tools if method == "Use" else self._stub, method)(
                request or pb.Nothing(), metadata=self._metadata, timeout=CALL_TIMEOUT
            )
        except grpc.aio.AioRpcError as error:
            if error.code() in _DISCONNECTED:
                raise RuntimeGone(error.details()) from None
            if error.code().name in (
                "PERMISSION_DENIED",
                "INVALID_ARGUMENT",
                "NOT_FOUND",
                "RESOURCE_EXHAUSTED",
            ):
                raise Refused(error.details()) from None
            raise RuntimeError(error.details()) from None

    async def cached(self, build: Callable[["RuntimeClient"], Awaitable[T]]) -> T:
        """Call `build` once in each traversal.

        This is for values too large for a checkpoint, which are built again after a resumption.
        """
        if build not in self._cache:
            self._cache[build] = await build(self._of_traversal)
        value: T = self._cache[build]
        return value

    async def log(self, text: str, done: int | None = None, total: int | None = None) -> None:
        await self.call("Step", pb.StepRequest(text=text, done=done, total=total))

    async def write_section(self, name: str, text: str) -> None:
        """Write a named section of the run's record, such as its answer."""
        await self.call("Step", pb.StepRequest(section=name, text=text[-200_000:]))

    async def with_heartbeat(self, work: Awaitable[T]) -> T:
        """Await `work`, sending heartbeats so that the runtime does not take the sidecar for stuck.

        The work must have a timeout of its own.
        """
        task = asyncio.ensure_future(work)
        try:
            while not (await asyncio.wait([task], timeout=HEARTBEAT_INTERVAL))[0]:
                await self.log("")
            return task.result()
        finally:
            task.cancel()

    async def read_batch(
        self, after: str, *, links: Links = "none", **options: Any
    ) -> list[IndexedPage]:
        request = pb.ReadPagesRequest(after=after, links=links, **{"limit": 200, **options})
        return [IndexedPage(page) for page in (await self.call("ReadPages", request)).pages]

    async def for_each_batch(self, consume: Callable[[list[IndexedPage]], None]) -> None:
        """Pass all pages to `consume` in batches, on a thread, while the next batch is fetched."""
        read = partial(self.read_batch, limit=1000, text=True, links="all")
        pages = await read("")
        while pages:
            pages, _ = await asyncio.gather(read(pages[-1].path), asyncio.to_thread(consume, pages))

    async def read_page(self, path: str, **options: Any) -> IndexedPage | None:
        return (await self.read_pages([path], **options)).get(path)

    async def read_pages(self, paths: Iterable[str], **options: Any) -> dict[str, IndexedPage]:
        """The pages at these paths, with their text, fields and links. Other files are left out.

        With `canvases=True`, canvases count as pages.
        """
        wanted, found = sorted(paths), list[IndexedPage]()
        options = {"links": "all", "text": True, "fields": True, **options}
        if self.check.key:
            kinds = ["page", "backlinks"] if options.get("linked_from") else ["page"]
            self.check.reads.update(f"{kind} {path}" for kind in kinds for path in wanted)
        while wanted and (batch := await self.read_batch("", paths=wanted, **options)):
            found += batch
            wanted = [path for path in wanted if path > batch[-1].path]
        kinds = ["page", "canvas"] if options.get("canvases") else ["page"]
        return {page.path: page for page in found if page.kind in kinds}

    async def report(self, findings: Iterable[Finding]) -> None:
        messages = (pb.Finding(**vars(finding)) for finding in findings)
        while batch := list(islice(messages, 1000)):
            await self.call("Report", pb.ReportRequest(findings=batch, check_key=self.check.key))

    async def submit(self, summary: str, edits: Sequence[Edit], **details: Any) -> pb.Verdict:
        proposal = pb.Proposal(summary=summary, edits=edit_messages(edits), **details)
        proposal.check_key = self.check.key
        verdict: pb.Verdict = await self.call("Submit", proposal)
        return verdict

    async def try_submit(self, summary: str, edits: Sequence[Edit], **details: Any) -> pb.Verdict:
        """Like `submit`, but a refusal is logged and returned as a verdict instead of raised."""
        try:
            return await self.submit(summary, edits, **details)
        except Refused as error:
            await self.log(f"Not proposed: {summary}: {error}")
            return pb.Verdict(verdict="refused")
