"""Running a graph once: starting or resuming it, asking questions, and reporting the outcome."""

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
from quietwork_sidecar.checkpoints import REPAIR_ADVICE, CheckpointStore, TraversalRecord
from quietwork_sidecar.context import AgentContext
from quietwork_sidecar.models.reply_errors import NoReply
from quietwork_sidecar.runtime_client import RuntimeClient, RuntimeGone

log = logging.getLogger(__name__)

MAX_RESUMES_AFTER_FAILURE = 3

Graph = CompiledStateGraph[Any, Any, Any, Any]


class _QuestionState(TypedDict, total=False):
    question: str
    answer: str


def _ask(state: _QuestionState) -> _QuestionState:
    return _QuestionState(answer=interrupt(state["question"]))


# When the runtime has a question for the user, this graph runs first and asks it, so that no other
# graph needs to.
_QUESTION_GRAPH = StateGraph(_QuestionState).add_node("ask", _ask).add_edge(START, "ask")


class Traversal:
    def __init__(
        self, request: pb.TriggerRequest, checkpoints: CheckpointStore, runtime: grpc.aio.Channel
    ) -> None:
        self._request, self._checkpoints = request, checkpoints
        self._client = RuntimeClient(request, runtime, checkpoints.folder)
        self._context = AgentContext(self._client)
        self._control = RunControl()
        self._config: RunnableConfig = {
            "configurable": {"thread_id": request.thread_id},
            "recursion_limit": request.max_steps,
        }
        self._log_fields = {"task": request.category, "thread_id": request.thread_id}
        self._record: TraversalRecord | None = None
        self._task: asyncio.Task[None] | None = None
        self.outcome = pb.Outcome(outcome="interrupted")
        self.ending = False
        """Once true, a new trigger waits for the end instead of joining this traversal."""
        self.ended = asyncio.Event()

    def drain(self) -> None:
        """Stop after the current step."""
        self.ending = True
        self._control.request_drain()

    def stop(self) -> None:
        """Stop now, cancelling the current step."""
        self.drain()
        if self._task is not None:
            self._task.cancel()

    async def run(self) -> None:
        self._task = asyncio.create_task(self._execute_supervised())
        await asyncio.wait([self._task])
        self.ending = True
        try:
            await self._report_outcome()
        except RuntimeGone:
            log.info("the outcome is kept for the next trigger", extra=self._log_fields)
        except Exception:
            log.exception("the outcome could not be recorded", extra=self._log_fields)
        log.info("traversal %s", self.outcome.outcome, extra=self._log_fields)

    async def _execute_supervised(self) -> None:
        try:
            await self._execute()
        except (GraphDrained, RuntimeGone):
            return
        except NoReply as error:
            self._set_failure(
                str(error), "over_budget" if error.kind == "over_budget" else "failed"
            )
            self.outcome.transient = error.kind == "transient"
        except GraphRecursionError:
            self._set_failure(f"the graph had not ended after {self._request.max_steps:,} steps")
        except (Exception, SystemExit) as error:
            log.exception("the graph failed", extra=self._log_fields)
            is_corrupt = getattr(error, "sqlite_errorname", "").startswith("SQLITE_CORRUPT")
            advice = f". It may be checkpoints.db. {REPAIR_ADVICE}" * is_corrupt
            self._set_failure(f"{type(error).__name__}: {error}{advice}")
        self.outcome.retry_after = self._client.retry_after

    def _set_failure(self, text: str, outcome: str = "failed") -> None:
        self.outcome.outcome = outcome
        self.outcome.error = text[:2000].encode(errors="replace").decode()

    async def _execute(self) -> None:
        request, checkpoints = self._request, self._checkpoints
        if request.HasField("job"):
            await checkpoints.delete_job_threads_except(request.job.active_threads)
        if not await self._handle_runtime_question():
            return
        record = await checkpoints.load_traversal(request.thread_id)
        if (
            record
            and request.HasField("job")
            and not request.job.inherits
            and record.mark != request.mark
        ):
            record = None
        graph = _compile(request.graph, checkpoints)
        if await self._run_past_breakpoints(graph, await self._start_or_resume(graph, record)):
            self.outcome.whole = True
            self.outcome.result_json = json.dumps(self._client.result, default=str)
            self.outcome.outcome, self.outcome.error = self._client.problem_outcome or (
                "completed",
                "",
            )

    async def _run_past_breakpoints(self, graph: Graph, graph_input: Any) -> bool:
        """Run the graph, treating each breakpoint as a question. Return whether the graph ended."""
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
        """The id and the text of a question, if the graph is paused at a breakpoint."""
        before, after = graph.interrupt_before_nodes, graph.interrupt_after_nodes
        if not (before or after) or (state := await graph.aget_state(self._config)).interrupts:
            return None
        if not any(after or before == "*" or node in before for node in state.next):
            return None
        checkpoint_id = state.config["configurable"]["checkpoint_id"]
        return (
            f"at {checkpoint_id}",
            f"{self._request.category} asks to go on with: {', '.join(state.next)}",
        )

    async def _handle_runtime_question(self) -> bool:
        """Ask the runtime's question, or consume its answer. Return whether the graph may run."""
        request, saver = self._request, self._checkpoints.saver
        if not (request.ask or request.answers):
            return True
        # A separate thread, because the graph's own may hold unfinished work or a conversation.
        question_graph, thread_id = _QUESTION_GRAPH.compile(saver), f"asking {request.thread_id}"
        config: RunnableConfig = {"configurable": {"thread_id": thread_id}}
        if request.ask:
            await saver.adelete_thread(thread_id)
            return await self._stream(question_graph, {"question": request.ask}, config)
        if answer := await self._answer_for(question_graph, config):
            await self._stream(question_graph, answer, config)
            await saver.adelete_thread(thread_id)
            await self._client.log("Resumed with the answer")
        return True

    async def _stream(self, graph: Graph, graph_input: Any, config: RunnableConfig) -> bool:
        """Run the graph until it ends or is interrupted. Return whether it ended."""
        pending = None
        async for update in graph.astream(
            graph_input,
            config,
            context=self._context,
            stream_mode="updates",
            # With any other mode, finished steps would run again after a kill.
            durability="sync",
            control=self._control,
        ):
            pending = pending or update.get("__interrupt__")
            self.outcome.steps += 1
        if pending:
            self.outcome.outcome = "waiting"
            self.outcome.interrupt, self.outcome.question = (
                _interrupt_id(pending[0]),
                str(pending[0].value),
            )
        return not pending

    async def _start_or_resume(self, graph: Graph, record: TraversalRecord | None) -> Any:
        """Return the graph's input.

        Resuming needs None or a `Command`: any other input would discard the pending work.
        """
        # The version includes the nodes' names: if a pending node were renamed, the thread would
        # look finished.
        nodes = hashlib.sha256(repr(sorted(graph.nodes)).encode()).hexdigest()[:8]
        version, reason = f"{self._request.graph_version}+{nodes}", ""
        if record is not None and record.graph_version != version:
            reason = "The graph has changed, so its unfinished traversal starts afresh"
        elif record is not None and record.failures > MAX_RESUMES_AFTER_FAILURE:
            reason = f"It failed {record.failures} times from its checkpoint, so it starts afresh"
        elif (
            record is not None and await self._last_checkpoint(graph) != record.previous_checkpoint
        ):
            self._record, self.outcome.start, self.outcome.mark = record, "resumed", record.mark
            await self._client.log("Resumed from its checkpoint")
            return await self._answer_for(graph, self._config)
        request = self._request
        await self._client.call("Begin")
        if not request.HasField("job"):  # A job's state carries over from run to run.
            await self._checkpoints.saver.adelete_thread(request.thread_id)
        last = await self._last_checkpoint(graph)
        self._record = TraversalRecord(
            request.thread_id, version, request.mark, previous_checkpoint=last
        )
        await self._checkpoints.save_traversal(self._record)
        self.outcome.start, self.outcome.mark = "restarted" if reason else "started", request.mark
        self.outcome.restart_reason = reason
        await self._client.log(reason or "Started")
        return json.loads(request.job.input_json or "{}")

    async def _last_checkpoint(self, graph: Graph) -> str:
        snapshot = await graph.aget_state(self._config)
        return str(snapshot.config["configurable"].get("checkpoint_id") or "")

    async def _answer_for(self, graph: Graph, config: RunnableConfig) -> Command[Any] | None:
        answers = self._request.answers
        waiting = (await graph.aget_state(config)).interrupts
        given = {
            asked.id: answers[_interrupt_id(asked)]
            for asked in waiting
            if _interrupt_id(asked) in answers
        }
        return Command(resume=given) if given else None

    async def _report_outcome(self) -> None:
        if self.outcome.outcome == "failed" and not self.outcome.whole and self._record is not None:
            self._record.failures += 1
            await self._checkpoints.save_traversal(self._record)
        await self._client.call("Finish", self.outcome)
        if self.outcome.whole:
            await self._checkpoints.close_traversal(self._request.thread_id)


def _interrupt_id(question: Interrupt) -> str:
    """Add a hash of the question, since two interrupts in one node may share LangGraph's id."""
    return f"{question.id} {hashlib.sha256(ascii(question.value).encode()).hexdigest()[:16]}"


def _compile(reference: str, checkpoints: CheckpointStore) -> Graph:
    found = pkgutil.resolve_name(reference)
    if callable(found) and not isinstance(found, StateGraph | CompiledStateGraph):
        found = found()
    if isinstance(found, CompiledStateGraph):
        return found.builder.compile(
            checkpointer=checkpoints.saver,
            interrupt_before=found.interrupt_before_nodes,  # type: ignore[arg-type]
            interrupt_after=found.interrupt_after_nodes,  # type: ignore[arg-type]
        )
    if not isinstance(found, StateGraph):
        raise TypeError(f"{reference} is not a LangGraph StateGraph")
    return found.compile(checkpointer=checkpoints.saver)
