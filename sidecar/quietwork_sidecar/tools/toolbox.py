"""The definitions of the agents' tools. Each method's signature and docstring are shown to a model.

The methods only forward their calls. The runtime executes them, within the caller's guard.
"""

import json
from collections.abc import Awaitable, Callable
from typing import Annotated, Any, Literal

from langchain_core.tools import BaseTool, StructuredTool, ToolException
from pydantic import Field

from quietwork_proto.v1 import agent_pb2 as pb
from quietwork_sidecar.runtime_client import Refused

Count = Annotated[int, Field(ge=1, le=200)]
Offset = Annotated[int, Field(ge=0, le=2**40)]
SCHEDULING_TOOLS = ("create_task", "delete_task", "run_task_now")


class Toolbox:
    def __init__(
        self,
        send: Callable[[pb.ToolCall], Awaitable[pb.ToolResult]],
        refusal: type[Exception] = ToolException,
    ) -> None:
        self._send, self._refusal = send, refusal
        self.key = ""
        """An idempotency key for the current call, set when a resumed step might repeat it."""

    def functions(self) -> list[Callable[..., Awaitable[str]]]:
        return [
            *(self.create_task, self.list_tasks, self.get_task_runs, self.delete_task),
            *(self.run_task_now, self.recall_task, self.correct_task, self.cancel_task),
            *(self.search_pages, self.read_page, self.recent_changes, self.propose_change),
        ]

    def for_langchain(self) -> list[BaseTool]:
        return [
            StructuredTool.from_function(coroutine=function, handle_tool_error=True)
            for function in self.functions()
        ]

    async def use(self, tool: str, /, **arguments: Any) -> str:
        call = pb.ToolCall(name=tool, arguments_json=json.dumps(arguments), key=self.key)
        try:
            return (await self._send(call)).result_json
        except Refused as error:
            raise self._refusal(str(error)) from None

    async def create_task(
        self,
        prompt: str,
        every: str = "",
        cron: str = "",
        at: str = "",
        zone: str = "",
        mode: Literal["isolated", "continuation"] = "isolated",
        title: str = "",
    ) -> str:
        """Schedule an agent that is given `prompt` at each slot.

        Give one of `every` (such as "6h"), `cron` (five fields, in the IANA `zone` or the user's)
        and `at` (an ISO time). An isolated task starts clean; a continuation remembers its runs.
        """
        when = {"every": every, "cron": cron, "at": at, "zone": zone}
        return await self.use("create_task", prompt=prompt, mode=mode, title=title, **when)

    async def list_tasks(self, after: str = "") -> str:
        """List up to 50 scheduled tasks. For more, give the last task_id as `after`."""
        return await self.use("list_tasks", after=after)

    async def get_task_runs(self, task_id: str, count: Count = 10) -> str:
        """List a task's latest runs."""
        return await self.use("get_task_runs", task_id=task_id, count=count)

    async def delete_task(self, task_id: str) -> str:
        """Delete a prompt task. Its runs are kept."""
        return await self.use("delete_task", task_id=task_id)

    async def run_task_now(self, task_id: str) -> str:
        """Start one extra run of a task, and get its run_id at once."""
        return await self.use("run_task_now", task_id=task_id)

    async def recall_task(
        self, run_id: str, section: str = "", offset: Offset = 0, count: Count = 50
    ) -> str:
        """Get a run's state, result and sections; or some lines of one section, such as "log"."""
        return await self.use(
            "recall_task", run_id=run_id, section=section, offset=offset, count=count
        )

    async def correct_task(self, run_id: str, text: str) -> str:
        """Send a message to a run that is running."""
        return await self.use("correct_task", run_id=run_id, text=text)

    async def cancel_task(self, run_id: str) -> str:
        """Stop a run."""
        return await self.use("cancel_task", run_id=run_id)

    async def search_pages(self, query: str, count: Count = 10) -> str:
        """Find the author's pages by their words and their meaning."""
        return await self.use("search_pages", query=query, count=count)

    async def read_page(self, page: str, offset: Offset = 0) -> str:
        """Read up to 6,000 characters of a page, given its path from the root."""
        return await self.use("read_page", page=page, offset=offset)

    async def recent_changes(self, since: str = "7d", count: Count = 30) -> str:
        """List what the author has changed within a duration such as "7d", newest first."""
        return await self.use("recent_changes", since=since, count=count)

    async def propose_change(self, page: str, new: str, summary: str, old: str = "") -> str:
        """Propose replacing `old`, which occurs once in the page, with `new`.

        With no `old`, propose a new page. Nothing changes unless the author accepts.
        """
        return await self.use("propose_change", page=page, old=old, new=new, summary=summary)
