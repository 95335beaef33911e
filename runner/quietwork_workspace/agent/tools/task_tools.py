"""Dispatches a tool call after checking its capability, and implements the task and run tools."""

import hashlib
import secrets
from datetime import timedelta
from itertools import pairwise
from typing import Any

from quietwork import (
    Cadence,
    Cron,
    Every,
    InvalidInput,
    LimitReached,
    NotFound,
    Once,
    Run,
    Schedule,
    TaskRunner,
)
from quietwork.extension import Extension, format_duration, make_title
from quietwork_server.errors import Refused
from quietwork_workspace.agent.agent_tasks import BACKGROUND, PROMPT, AgentTasks
from quietwork_workspace.agent.guard import CAPABILITIES
from quietwork_workspace.agent.tools import page_tools
from quietwork_workspace.agent.tools.callers import ToolCaller, local_time
from quietwork_workspace.agent.tools.page_tools import PageTools
from quietwork_workspace.agent.traversals import Traversals
from quietwork_workspace.notes.review.submission import NotAllowed

MIN_INTERVAL = timedelta(minutes=5)
MAX_SCHEDULES = 100

_AGENT_ID_PREFIX = "agent-"
_REQUIRED_CAPABILITY = {
    **dict.fromkeys(("create_task", "delete_task", "run_task_now"), "schedule"),
    **dict.fromkeys(("list_tasks", "get_task_runs", "recall_task", "own_runs"), "read_runs"),
    **dict.fromkeys(("correct_task", "cancel_task", "start_background"), "read_runs"),
    **dict.fromkeys(page_tools.NAMES, "read_pages"),
}


class Tools:
    def __init__(
        self, runner: TaskRunner, traversals: Traversals, agent_tasks: AgentTasks, pages: PageTools
    ) -> None:
        self._runs, self._schedules, self._extension = (
            runner.runs,
            runner.schedules,
            Extension(runner),
        )
        self._traversals, self._agent_tasks, self._pages = traversals, agent_tasks, pages

    async def use(self, caller: ToolCaller, name: str, arguments: dict[str, Any]) -> Any:
        if name not in _REQUIRED_CAPABILITY:
            raise NotFound(f'no tool "{name}".')
        try:
            if _REQUIRED_CAPABILITY[name] not in caller.guard.capabilities:
                raise NotAllowed(
                    f"{caller.guard.category} may not {CAPABILITIES[_REQUIRED_CAPABILITY[name]]}"
                )
            if name in page_tools.NAMES:
                return await getattr(self._pages, name)(caller, **arguments)
            return await getattr(self, f"_{name}")(caller, **arguments)
        except NotAllowed as error:
            await self._traversals.log(caller.guard.category, "refused", f"{name}: {error}")
            raise Refused(str(error)) from None

    async def _create_task(
        self,
        caller: ToolCaller,
        prompt: str,
        mode: str,
        title: str,
        every: str,
        cron: str,
        at: str,
        zone: str,
    ) -> dict[str, Any]:
        if sum(map(bool, (every, cron, at))) != 1:
            raise InvalidInput("give one of every, cron and at")
        if zone and at:
            raise InvalidInput("zone goes with cron. Give at with its offset, such as +09:00.")
        cadence: Cadence = (
            Every(every, initial_delay=every)
            if every
            else Cron(cron, zone or None)
            if cron
            else Once(at)
        )
        slots = await self._schedules.preview(cadence, 100)
        if any(later - earlier < MIN_INTERVAL for earlier, later in pairwise(slots)):
            raise InvalidInput(f"its slots must be at least {format_duration(MIN_INTERVAL)} apart")
        name = _AGENT_ID_PREFIX + self._id_for(caller)
        stored = {schedule.id: schedule for schedule in self._extension.all_schedules()}
        if name not in stored:
            agent_made = [s for s in stored.values() if s.id.startswith(_AGENT_ID_PREFIX)]
            exhausted = [s for s in agent_made if s.next_slot is None and not s.paused]
            if len(agent_made) - len(exhausted) >= MAX_SCHEDULES:
                raise LimitReached(
                    f"agents may have at most {MAX_SCHEDULES} tasks. Delete one first."
                )
            # The new task never gets `may_schedule`, so it cannot create further tasks.
            arguments = {"prompt": prompt, "mode": mode}
            arguments |= {"model": caller.guard.model.name} if caller.guard.model else {}
            await self._agent_tasks.check(PROMPT, arguments)
            if len(agent_made) >= MAX_SCHEDULES:
                await self._schedules.delete(min(exhausted, key=lambda s: s.created_at).id)
            await self._schedules.create(PROMPT, cadence, arguments, id=name, title=title or None)
        return _describe_schedule(await self._schedules.get(name))

    async def _list_tasks(self, caller: ToolCaller, after: str) -> list[dict[str, Any]]:
        return list(map(_describe_schedule, await self._schedules.list(after=after, limit=50)))

    async def _get_task_runs(
        self, caller: ToolCaller, task_id: str, count: int
    ) -> list[dict[str, Any]]:
        await self._schedules.get(task_id)
        return list(map(_describe_run, await self._runs.list(schedule=task_id, limit=count)))

    async def _delete_task(self, caller: ToolCaller, task_id: str) -> dict[str, Any]:
        schedule = await self._schedules.get(task_id)
        self._check_may_control(caller, schedule)
        if schedule.task != PROMPT:
            raise NotAllowed(f'"{task_id}" is not a prompt task, so it cannot be deleted')
        await self._schedules.delete(task_id)
        return {"deleted": task_id}

    async def _run_task_now(self, caller: ToolCaller, task_id: str) -> dict[str, Any]:
        self._check_may_control(caller, await self._schedules.get(task_id))
        return _describe_run(await self._schedules.run_now(task_id))

    async def _recall_task(
        self, caller: ToolCaller, run_id: str, section: str, offset: int, count: int
    ) -> Any:
        if section == "log":
            entries = await self._runs.log(run_id, offset=offset, limit=count)
            return [{"offset": entry.offset, "text": entry.text} for entry in entries]
        if section:
            lines = (await self._runs.section(run_id, section)).splitlines()
            return {"lines": lines[offset : offset + count], "total": len(lines)}
        run = await self._runs.get(run_id)
        counts = {
            name: getattr(run, name) for name in ("attempts", "messages", "tool_calls", "tokens")
        }
        return {
            **_describe_run(run),
            **counts,
            "sections": ["log", *run.sections],
            "result": run.result,
        }

    async def _correct_task(self, caller: ToolCaller, run_id: str, text: str) -> dict[str, Any]:
        await self._check_may_control_run(caller, run_id)
        return {"status": await self._runs.correct(run_id, text)}

    async def _cancel_task(self, caller: ToolCaller, run_id: str) -> dict[str, Any]:
        await self._check_may_control_run(caller, run_id)
        return _describe_run(await self._runs.cancel(run_id))

    async def _start_background(
        self, caller: ToolCaller, tool: str, name: str, arguments: dict[str, Any]
    ) -> dict[str, Any]:
        run = await self._runs.submit(
            BACKGROUND,
            {"tool": tool, "arguments": arguments},
            id=self._id_for(caller),
            title=make_title(name, arguments),
            group=caller.group,
            parent=caller.waiting_run.run.id if caller.waiting_run else None,
        )
        return {"run_id": run.id, "title": run.title}

    async def _own_runs(self, caller: ToolCaller) -> str:
        runs = await self._runs.list(group=caller.group or "-", limit=20)
        ended = [f"- {run.title} (id {run.id}): {run.state}" for run in runs if run.finished]
        running = await self._runs.describe_running(caller.group or "-")
        return "\n".join([running, *["Background runs that have ended:"] * bool(ended), *ended])

    def _id_for(self, caller: ToolCaller) -> str:
        if not caller.key:
            return secrets.token_hex(10)
        return hashlib.sha256(f"{caller.group} {caller.key}".encode()).hexdigest()[:20]

    def _check_may_control(self, caller: ToolCaller, schedule: Schedule) -> None:
        if "steer_runs" not in caller.guard.capabilities and not schedule.id.startswith(
            _AGENT_ID_PREFIX
        ):
            raise NotAllowed(f'"{schedule.id}" is not a task that an agent made')

    async def _check_may_control_run(self, caller: ToolCaller, run_id: str) -> None:
        run = await self._runs.get(run_id)
        own = caller.group is not None and run.group == caller.group
        if not own and not (
            "steer_runs" in caller.guard.capabilities and self._agent_tasks.is_agent_task(run.task)
        ):
            raise NotAllowed(
                f'the run "{run_id}" is not one that {caller.guard.category} may steer'
            )


def _describe_schedule(schedule: Schedule) -> dict[str, Any]:
    return {
        "task_id": schedule.id,
        "title": schedule.title,
        "kind": "built-in" if schedule.declared else schedule.task,
        "when": schedule.cadence.describe(),
        "next": None if schedule.paused else local_time(schedule.next_slot),
    }


def _describe_run(run: Run) -> dict[str, Any]:
    about = {"run_id": run.id, "title": run.title, "state": run.state, "error": run.error}
    return about | {"created": local_time(run.created_at)}
