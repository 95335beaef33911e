"""One traversal of a graph on a thread: started, or resumed from its checkpoint."""

import asyncio
import hashlib
import json
import logging
import pkgutil
from typing import Any, TypedDict

import grpc
from langchain_core.runnables import RunnableConfig
from langgraph.errors import GraphDrained, GraphRecursionError
from langgraph.graph import START, StateGraph
from langgraph.graph.state import CompiledStateGraph
from langgraph.runtime import RunControl
from langgraph.types import Command, Interrupt, interrupt

from quietwork_proto.v1 import agent_pb2 as pb
from quietwork_sidecar.context import AgentContext
from quietwork_sidecar.line import Line, RuntimeGone
from quietwork_sidecar.models.replies import NoReply
from quietwork_sidecar.threads import IF_DAMAGED, Threads, Unreported

log = logging.getLogger(__name__)

MOST_RESUMES_AFTER_FAILURE = 3

Graph = CompiledStateGraph[Any, Any, Any, Any]


class _Asked(TypedDict, total=False):
    question: str
    answer: str


def _ask(state: _Asked) -> _Asked:
    return _Asked(answer=interrupt(state["question"]))


# It goes first where the runtime has a question, so no graph has to ask for itself.
_GATE = StateGraph(_Asked).add_node("ask", _ask).add_edge(START, "ask")


class Traversal:
    def __init__(
        self, request: pb.TriggerRequest, threads: Threads, runtime: grpc.aio.Channel
    ) -> None:
        self._request, self._threads = request, threads
        self._line = Line(request, runtime, threads.folder)
        self._context = AgentContext(self._line)
        self._control = RunControl()
        self._config: RunnableConfig = {
            "configurable": {"thread_id": request.thread_id},
            "recursion_limit": request.most_steps,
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
        except (GraphDrained, RuntimeGone):
            return
        except NoReply as error:
            self._failed(str(error), "over_budget" if error.kind == "over_budget" else "failed")
            self.outcome.transient = error.kind == "transient"
        except GraphRecursionError:
            self._failed(f"the graph had not ended after {self._request.most_steps:,} steps")
        except (Exception, SystemExit) as error:
            log.exception("the graph failed", extra=self._names)
            is_corrupt = getattr(error, "sqlite_errorname", "").startswith("SQLITE_CORRUPT")
            advice = f". It may be checkpoints.db. {IF_DAMAGED}" * is_corrupt
            self._failed(f"{type(error).__name__}: {error}{advice}")
        self.outcome.retry_after = self._line.retry_after

    def _failed(self, text: str, outcome: str = "failed") -> None:
        self.outcome.outcome = outcome
        self.outcome.error = text[:2000].encode(errors="replace").decode()

    async def _walk(self) -> None:
        request, threads = self._request, self._threads
        if request.HasField("job"):
            await threads.forget_jobs_but(request.job.live_threads)
        if not await self._pass_the_gate():
            return
        note = await threads.unreported(request.thread_id)
        if (
            note
            and request.HasField("job")
            and not request.job.inherits
            and note.mark != request.mark
        ):
            note = None
        graph = _compile(request.graph, threads)
        if await self._go_through(graph, await self._begin(graph, note)):
            self.outcome.whole = True
            self.outcome.result_json = json.dumps(self._line.result, default=str)
            self.outcome.outcome, self.outcome.error = self._line.trouble or ("completed", "")

    async def _go_through(self, graph: Graph, graph_input: Any) -> bool:
        """Return whether it has ended. Each of the graph's breakpoints is a question."""
        while True:
            if graph_input is None and (question := await self._breakpoint(graph)):
                answer = self._request.answers.get(question[0])
                if answer is None:
                    self.outcome.outcome = "waiting"
                    self.outcome.interrupt, self.outcome.question = question
                if answer in (None, "deny"):
                    return answer == "deny"
            if not await self._stream(graph, graph_input, self._config):
                return False
            if not await self._breakpoint(graph):
                return True
            graph_input = None

    async def _breakpoint(self, graph: Graph) -> tuple[str, str] | None:
        """The id and the text of the question, if the graph stands at one."""
        before, after = graph.interrupt_before_nodes, graph.interrupt_after_nodes
        if not (before or after) or (state := await graph.aget_state(self._config)).interrupts:
            return None
        if not any(after or before == "*" or node in before for node in state.next):
            return None
        place = state.config["configurable"]["checkpoint_id"]
        return (
            f"at {place}",
            f"{self._request.category} asks to go on with: {', '.join(state.next)}",
        )

    async def _pass_the_gate(self) -> bool:
        """Interrupt with the runtime's question, or resume with its answer."""
        request, saver = self._request, self._threads.saver
        if not (request.ask or request.answers):
            return True
        # Beside the thread's own checkpoints, which may hold unfinished work or a conversation.
        gate, thread_id = _GATE.compile(saver), f"asking {request.thread_id}"
        config: RunnableConfig = {"configurable": {"thread_id": thread_id}}
        if request.ask:
            await saver.adelete_thread(thread_id)
            return await self._stream(gate, {"question": request.ask}, config)
        if answer := await self._answer_for(gate, config):
            await self._stream(gate, answer, config)
            await saver.adelete_thread(thread_id)
            await self._line.log("Resumed with the answer")
        return True

    async def _stream(self, graph: Graph, graph_input: Any, config: RunnableConfig) -> bool:
        """Return whether the graph reached its end."""
        pending = None
        async for update in graph.astream(
            graph_input,
            config,
            context=self._context,
            stream_mode="updates",
            # With any other, a kill repeats steps that had finished.
            durability="sync",
            control=self._control,
        ):
            pending = pending or update.get("__interrupt__")
            self.outcome.steps += 1
        if pending:
            self.outcome.outcome = "waiting"
            self.outcome.interrupt, self.outcome.question = (
                _id_of(pending[0]),
                str(pending[0].value),
            )
        return not pending

    async def _begin(self, graph: Graph, note: Unreported | None) -> Any:
        """The input for the graph. None resumes, and anything else would drop pending work."""
        # A pending node that was renamed would make the thread look finished.
        nodes = hashlib.sha256(repr(sorted(graph.nodes)).encode()).hexdigest()[:8]
        version, reason = f"{self._request.graph_version}+{nodes}", ""
        if note is not None and note.graph_version != version:
            reason = "The graph has changed, so its unfinished traversal starts afresh"
        elif note is not None and note.failures > MOST_RESUMES_AFTER_FAILURE:
            reason = f"It failed {note.failures} times from its checkpoint, so it starts afresh"
        elif note is not None and await self._last_checkpoint(graph) != note.after:
            self._note, self.outcome.start, self.outcome.mark = note, "resumed", note.mark
            await self._line.log("Resumed from its checkpoint")
            return await self._answer_for(graph, self._config)
        request = self._request
        await self._line.call("Begin")
        if not request.HasField("job"):  # A job's state carries over from run to run.
            await self._threads.saver.adelete_thread(request.thread_id)
        last = await self._last_checkpoint(graph)
        self._note = Unreported(request.thread_id, version, request.mark, after=last)
        await self._threads.note(self._note)
        self.outcome.start, self.outcome.mark = "restarted" if reason else "started", request.mark
        self.outcome.restart_reason = reason
        await self._line.log(reason or "Started")
        return json.loads(request.job.input_json or "{}")

    async def _last_checkpoint(self, graph: Graph) -> str:
        snapshot = await graph.aget_state(self._config)
        return str(snapshot.config["configurable"].get("checkpoint_id") or "")

    async def _answer_for(self, graph: Graph, config: RunnableConfig) -> Command[Any] | None:
        answers = self._request.answers
        waiting = (await graph.aget_state(config)).interrupts
        given = {asked.id: answers[_id_of(asked)] for asked in waiting if _id_of(asked) in answers}
        return Command(resume=given) if given else None

    async def _conclude(self) -> None:
        if self.outcome.outcome == "failed" and not self.outcome.whole and self._note is not None:
            self._note.failures += 1
            await self._threads.note(self._note)
        await self._line.call("Finish", self.outcome)
        if self.outcome.whole:
            await self._threads.close_traversal(self._request.thread_id)


def _id_of(question: Interrupt) -> str:
    """Two interrupts of one node may share an id, and one's answer must not go to the other."""
    return f"{question.id} {hashlib.sha256(ascii(question.value).encode()).hexdigest()[:16]}"


def _compile(reference: str, threads: Threads) -> Graph:
    found = pkgutil.resolve_name(reference)
    if callable(found) and not isinstance(found, StateGraph | CompiledStateGraph):
        found = found()
    if isinstance(found, CompiledStateGraph):
        return found.builder.compile(
            checkpointer=threads.saver,
            interrupt_before=found.interrupt_before_nodes,  # type: ignore[arg-type]
            interrupt_after=found.interrupt_after_nodes,  # type: ignore[arg-type]
        )
    if not isinstance(found, StateGraph):
        raise TypeError(f"{reference} is not a LangGraph StateGraph")
    return found.compile(checkpointer=threads.saver)
