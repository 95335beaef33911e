"""What a graph is handed as its LangGraph runtime context: its only way to the workspace."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TypeVar

from langgraph.runtime import Runtime
from pydantic import BaseModel

from quietwork_sidecar.line import Line
from quietwork_sidecar.models.chat import Chat
from quietwork_sidecar.values import Edit, Finding, Page

M = TypeVar("M", bound=BaseModel)


@dataclass(init=False, repr=False)  # LangGraph takes only a dataclass or a model as a context.
class AgentContext:
    """Each call is held to the category's guard, and raises `Refused` if that does not allow it."""

    category: str
    scope_summary: str
    invocation_reason: str

    def __init__(self, line: Line) -> None:
        self.category = line.request.category
        self.scope_summary = line.request.scope_summary
        self.invocation_reason = line.request.invocation_reason
        self._line, self._chat = line, Chat(line)

    async def read_pages(self, *, after: str = "", limit: int = 200) -> Sequence[Page]:
        """The next pages by path. There may be fewer than `limit`; there are none at the end."""
        options = {"text": True, "fields": True, "limit": limit}
        while files := await self._line.batch(after, links="all", **options):
            if pages := [file for file in files if file.kind == "page" and file.hash]:
                return pages
            after = files[-1].path
        return []

    async def read_page(self, path: str) -> Page | None:
        return await self._line.page(path)

    async def report(self, findings: Iterable[Finding]) -> None:
        """The category's findings that a whole traversal does not report again go away."""
        await self._line.report(findings)

    async def propose(
        self, summary: str, edits: Sequence[Edit], *, reason: str = "", score: float = 0
    ) -> bool:
        """Submit a candidate, and say whether it is new. Those of the highest score come first.

        Like a finding, it is withdrawn unless each traversal proposes it again. One that would
        damage a page is left out, and logged.
        """
        return (
            await self._line.submit(summary, edits, reason=reason, score=score)
        ).verdict == "new"

    async def ask_model(self, schema: type[M], instructions: str, data: str) -> M | None:
        """None if there is no model or no budget, or if the reply does not fit the schema."""
        return await self._chat.unchecked(schema, instructions, data)

    async def log(self, text: str, *, done: int | None = None, total: int | None = None) -> None:
        """Add a line, and perhaps progress, to the record of the run that is waiting."""
        await self._line.log(text, done, total)


def line_of(runtime: Runtime[AgentContext]) -> Line:
    return runtime.context._line


def chat_of(runtime: Runtime[AgentContext]) -> Chat:
    return runtime.context._chat
