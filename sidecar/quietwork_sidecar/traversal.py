"""One traversal of a graph on a thread: started, or resumed from its checkpoint."""

import asyncio
import hashlib
import logging
import pkgutil
from typing import Any

import grpc
from langchain_core.runnables import RunnableConfig
from langgraph.errors import GraphDrained
from langgraph.graph import StateGraph
from langgraph.graph.state import CompiledStateGraph
from langgraph.runtime import RunControl

from quietwork_proto.v1 import agent_pb2 as pb
from quietwork_sidecar.context import AgentContext, RuntimeGone, call
from quietwork_sidecar.threads import Threads, Unreported

log = logging.getLogger(__name__)

MOST_RESUMES_AFTER_FAILURE = 3
MOST_STEPS = 1_000_000

Graph = CompiledStateGraph[Any, Any, Any, Any]


class Traversal:
    def __init__(
        self, request: pb.TriggerRequest, threads: Threads, runtime: grpc.aio.Channel
    ) -> None:
        self._request, self._threads = request, threads
        self._context = AgentContext(request, runtime)
        self._control = RunControl()
        self._config: RunnableConfig = {
            "configurable": {"thread_id": request.thread_id},
            "recursion_limit": MOST_STEPS,
        }
        self._names = {"task": request.category, "thread_id": request.thread_id}
        self._note: Unreported | None = None
        self._walking: asyncio.Task[None] | None = None
        self.outcome = pb.Outcome(outcome="interrupted")
        self.ending = False
        """It can no longer be joined."""
        self.ended = asyncio.Event()

    def drain(self) -> None:
        """End after the current step."""
        self.ending = True
        self._control.request_drain()

    def stop(self) -> None:
        """End now."""
        self.drain()
        if self._walking is not None:
            self._walking.cancel()

    async def run(self) -> None:
        self._walking = asyncio.create_task(self._walk_supervised())
        await asyncio.wait([self._walking])
        self.ending = True
        try:
            await self._conclude()
        except RuntimeGone:
            log.info("the outcome is kept for the next trigger", extra=self._names)
        except Exception:
            log.exception("the outcome could not be recorded", extra=self._names)
        log.info("traversal %s", self.outcome.outcome, extra=self._names)

    async def _walk_supervised(self) -> None:
        try:
            await self._walk()
            self.outcome.outcome = "completed"
        except (GraphDrained, RuntimeGone):
            return
        except (Exception, SystemExit) as error:
            log.exception("the graph failed", extra=self._names)
            self.outcome.outcome = "failed"
            text = f"{type(error).__name__}: {error}"[:2000]
            self.outcome.error = text.encode(errors="replace").decode()

    async def _walk(self) -> None:
        graph = _compile(self._request.graph, self._threads)
        graph_input = await self._begin(graph)
        async for _ in graph.astream(
            graph_input,
            self._config,
            context=self._context,
            stream_mode="updates",
            # With any other, a kill repeats steps that had finished.
            durability="sync",
            control=self._control,
        ):
            self.outcome.steps += 1

    async def _begin(self, graph: Graph) -> dict[str, Any] | None:
        """The input for the graph. None resumes, and anything else would drop pending work."""
        request, threads = self._request, self._threads
        # A pending node that was renamed would make the thread look finished.
        nodes = hashlib.sha256(repr(sorted(graph.nodes)).encode()).hexdigest()[:8]
        version = f"{request.graph_version}+{nodes}"
        note, start, text = await threads.unreported(request.thread_id), "restarted", ""
        if note is not None and note.graph_version != version:
            text = "The graph has changed, so its unfinished traversal starts afresh"
        elif note is not None and note.failures > MOST_RESUMES_AFTER_FAILURE:
            text = f"It failed {note.failures} times from its checkpoint, so it starts afresh"
        elif note is not None and (await graph.aget_state(self._config)).created_at is not None:
            start, text = "resumed", "Resumed from its checkpoint"
        else:
            start, text = "started", "Started"
        if note is None or start != "resumed":
            await threads.saver.adelete_thread(request.thread_id)
            await threads.note(note := Unreported(request.thread_id, version, request.mark))
        self._note, self.outcome.start, self.outcome.mark = note, start, note.mark
        await self._context.log(text)
        return None if start == "resumed" else {}

    async def _conclude(self) -> None:
        if self.outcome.outcome == "failed" and self._note is not None:
            self._note.failures += 1
            await self._threads.note(self._note)
        await call(self._context, "Finish", self.outcome)
        if self.outcome.outcome == "completed":
            await self._threads.close_traversal(self._request.thread_id)


def _compile(reference: str, threads: Threads) -> Graph:
    found = pkgutil.resolve_name(reference)
    if callable(found) and not isinstance(found, StateGraph | CompiledStateGraph):
        found = found()
    if isinstance(found, CompiledStateGraph):
        found = found.builder
    if not isinstance(found, StateGraph):
        raise TypeError(f"{reference} is not a LangGraph StateGraph")
    return found.compile(checkpointer=threads.saver)
