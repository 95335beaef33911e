"""The agent's tasks other than categories: prompt tasks, research tasks and background tools."""

import json
import shlex
import sqlite3
import sys
import uuid
from collections.abc import Awaitable, Callable, Sequence
from datetime import timedelta
from pathlib import Path, PurePosixPath
from typing import Annotated, Any, Literal

from pydantic import Field

from quietwork import (
    ExecutionFailed,
    InvalidInput,
    Retry,
    RetryAfter,
    RunContext,
    TaskRunner,
    TransientError,
)
from quietwork.extension import UNFINISHED, Database, Extension, parse_positive, run_in_thread
from quietwork_proto.v1 import agent_pb2 as pb
from quietwork_workspace.agent.grants import Permission
from quietwork_workspace.agent.guard import Guard
from quietwork_workspace.agent.supervisor import IDLE_LIMIT, Supervisor, TraversalSpec
from quietwork_workspace.agent.traversals import WaitingRun

PROMPT, RESEARCH, BACKGROUND = "prompt", "research", "background_tool"
LIFETIME = timedelta(hours=1)
PROMPT_CAPABILITIES = frozenset(
    {"read_pages", "edit_page", "create_page", "read_runs", "use_model"}
)

NonEmptyText = Annotated[str, Field(min_length=1, max_length=20_000)]


class AgentTasks:
    def __init__(
        self,
        runner: TaskRunner,
        database: Database,
        supervisor: Supervisor,
        *,
        state: Path,
        workspace_id: str,
        refresh_index: Callable[[], Awaitable[None]],
    ) -> None:
        self._runner, self._extension, self._database = runner, Extension(runner), database
        self._supervisor, self._state, self._refresh_index = supervisor, state, refresh_index
        self._workspace_id = uuid.UUID(workspace_id)
        self._registered: set[str] = set()
        self.tools: Sequence[str] = ()
        """The tools that the host has added, each as `module:attribute`."""

    def configure(self) -> None:
        """Register the tasks, once the user has configured a model for them."""
        functions: dict[str, Callable[..., Any]] = {PROMPT: self._prompt, RESEARCH: self._research}
        functions |= {BACKGROUND: self._background} if self.tools else {}
        for name, function in functions.items() if self._supervisor.models.user.models else ():
            if not self._extension.has_task(name):
                self._registered.add(name)
                self._runner.task(
                    name,
                    retry=Retry(on=TransientError),
                    timeout=None if name == RESEARCH else LIFETIME,
                    idle_timeout=IDLE_LIMIT,
                    concurrency=None if name == BACKGROUND else 1,
                )(function)
                if name != BACKGROUND:
                    self._extension.exempt_from_concurrency(name)

    def is_agent_task(self, task: str) -> bool:
        """Whether `task` is one of these, and not a host's own task with the same name."""
        free = task in (PROMPT, RESEARCH) and not self._extension.has_task(task)
        return free or task in self._registered

    async def check(self, task: str, arguments: Any) -> None:
        """Validate a new schedule's or run's arguments now, and not only when it is due."""
        if not self.is_agent_task(task) or task == BACKGROUND:
            return
        self._supervisor.models.named(
            arguments.get("model") if isinstance(arguments, dict) else None
        )
        self._extension.check_arguments(task, arguments)
        if task == RESEARCH:
            await run_in_thread(lambda: _check_research(**arguments), self._extension.clock)
            await self._database.write(_forget_denials)

    def thread_id(self, name: str) -> str:
        return f"job {uuid.uuid5(self._workspace_id, name)}"

    async def _prompt(
        self,
        run: RunContext,
        prompt: NonEmptyText,
        mode: Literal["isolated", "continuation"] = "isolated",
        model: str | None = None,
        may_schedule: bool = False,
    ) -> dict[str, Any]:
        await self._refresh_index()
        capabilities = PROMPT_CAPABILITIES | ({"schedule"} if may_schedule else set())
        guard = Guard(PROMPT, capabilities, self._supervisor.models.named(model))
        thread = run.schedule if mode == "continuation" and run.schedule else run.id
        now = f"{self._extension.clock.now().astimezone():%A %Y-%m-%d %H:%M %Z}"
        graph_input = {"prompt": prompt, "run": run.id, "now": now}
        return await self._run_traversal(run, guard, thread, "tools.prompt_graph", graph_input)

    async def _research(
        self,
        run: RunContext,
        repository: NonEmptyText,
        files: Annotated[list[NonEmptyText], Field(min_length=1, max_length=50)],
        command: NonEmptyText,
        metric: NonEmptyText,
        direction: Literal["lower", "higher"],
        goal: str = "",
        timeout: str = "10m",
        model: str | None = None,
    ) -> dict[str, Any]:
        await self._refresh_index()
        await run_in_thread(
            lambda: _check_research(repository, files, command, timeout), self._extension.clock
        )
        limit, thread = parse_positive(timeout, "timeout"), run.schedule or run.id
        name = self.thread_id(thread)[-12:]
        graph_input = {
            "repository": repository,
            "worktree": str(self._state / "research" / name),
            "branch": f"quietwork/research-{name}",
            "files": files,
            "command": shlex.split(command),
            "timeout": limit.total_seconds(),
            "metric": metric,
            "direction": direction,
            "goal": goal,
        }
        description = (
            f"run {command!r} in a worktree of {repository!r}, on what a model writes in {files}"
        )
        guard = Guard(RESEARCH, frozenset({"use_model"}), self._supervisor.models.named(model))
        return await self._run_traversal(
            run,
            guard,
            thread,
            "research.graph",
            {"study": graph_input},
            needs=[Permission("work", description)],
            timeout=LIFETIME + 2 * limit,
        )

    async def _background(self, run: RunContext, tool: str, arguments: dict[str, Any]) -> Any:
        if tool not in self.tools:
            raise InvalidInput(f"tool: {tool} is not registered")
        graph_input = {"tool": tool, "arguments": arguments}
        guard = Guard(BACKGROUND, frozenset())
        return (await self._run_traversal(run, guard, run.id, "tools.background", graph_input))[
            "value"
        ]

    async def _run_traversal(
        self,
        run: RunContext,
        guard: Guard,
        thread: str,
        module: str,
        graph_input: dict[str, Any],
        *,
        needs: Sequence[Permission] = (),
        timeout: timedelta = 2 * LIFETIME,
    ) -> dict[str, Any]:
        active_ids = [s.id for s in self._extension.all_schedules() if s.task in self._registered]
        for task in self._registered:  # A failed run may still be retried.
            for states in (UNFINISHED, ("failed", "timed_out")):
                active_ids += [
                    r.id for r in await self._runner.runs.list(task=task, state=states, limit=1000)
                ]
        job = pb.Job(
            input_json=json.dumps(graph_input),
            inherits=guard.category == RESEARCH,
            active_threads=map(self.thread_id, [thread, *active_ids]),
            tools=self.tools,
            capabilities=sorted(guard.capabilities),
        )
        spec = TraversalSpec(
            guard=guard,
            thread_id=self.thread_id(thread),
            graph=f"quietwork_sidecar.{module}:graph",
            # Changed settings restart the experiment, so only what the user approved runs.
            version=" ".join(["1", *(need.key for need in needs)]),
            needs=needs,
            timeout=timeout,
            mark=run.id,
            job=job,
        )
        outcome = await self._supervisor.run_traversal(spec, WaitingRun(run))
        if outcome.outcome == "failed" and outcome.transient:
            raise RetryAfter(outcome.error, outcome.retry_after)
        if outcome.outcome == "failed":
            raise ExecutionFailed(outcome.error)
        result = {"outcome": outcome.outcome} | ({"error": outcome.error} if outcome.error else {})
        return result | dict(json.loads(outcome.result_json or "{}"))


def _check_research(
    repository: str, files: list[str], command: str, timeout: str = "10m", **_: Any
) -> None:
    if sys.platform == "win32":
        raise InvalidInput("research tasks need process groups, which Windows does not have")
    parse_positive(timeout, "timeout")
    if not Path(repository).is_absolute() or not Path(repository, ".git").exists():
        raise InvalidInput(f"repository: {repository} is not the full path of a git repository")
    for name in files:
        path = PurePosixPath(name)
        if (
            path.is_absolute()
            or str(path) != name
            or {"..", ".git"} & {p.lower() for p in path.parts}
        ):
            raise InvalidInput(f"files: {name!r} is not a plain path inside the repository")
    try:
        if not shlex.split(command):
            raise ValueError("it is empty")
    except ValueError as error:
        raise InvalidInput(f"command: {str(error).lower()}") from None


def _forget_denials(db: sqlite3.Connection) -> None:
    db.execute("DELETE FROM answers WHERE category = ? AND answer = 'deny'", (RESEARCH,))
