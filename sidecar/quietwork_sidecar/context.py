"""`AgentContext`, the LangGraph runtime context through which a graph reaches the workspace."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TypeVar

from langgraph.runtime import Runtime
from pydantic import BaseModel

from quietwork_sidecar.models.chat import Chat
from quietwork_sidecar.runtime_client import RuntimeClient
from quietwork_sidecar.values import Edit, Finding, Page

M = TypeVar("M", bound=BaseModel)


@dataclass(init=False, repr=False)  # LangGraph takes only a dataclass or a model as a context.
class AgentContext:
    """Every call is checked against the category's guard, and raises `Refused` if it is not
    allowed.
    """

    category: str
    scope_summary: str
    invocation_reason: str

    def __init__(self, client: RuntimeClient) -> None:
        self.category = client.request.category
        self.scope_summary = client.request.scope_summary
        self.invocation_reason = client.request.invocation_reason
        self._client, self._chat = client, Chat(client)

    async def read_pages(self, *, after: str = "", limit: int = 200) -> Sequence[Page]:
        """The pages whose paths come after `after`, in order.

        A batch may have fewer than `limit`, and is empty at the end.
        """
        options = {"text": True, "fields": True, "limit": limit}
        while files := await self._client.read_batch(after, links="all", **options):
            if pages := [file for file in files if file.kind == "page" and file.hash]:
                return pages
            after = files[-1].path
        return []

    async def read_page(self, path: str) -> Page | None:
        return await self._client.read_page(path)

    async def report(self, findings: Iterable[Finding]) -> None:
        """Report findings. Any that a later complete traversal does not report again is removed."""
        await self._client.report(findings)

    async def propose(
        self, summary: str, edits: Sequence[Edit], *, reason: str = "", score: float = 0
    ) -> bool:
        """Submit a candidate, and return whether it is new. Higher scores are shown first.

        Like a finding, a candidate is withdrawn unless each traversal proposes it again. One that
        would damage a page is left out, and logged.
        """
        return (
            await self._client.submit(summary, edits, reason=reason, score=score)
        ).verdict == "new"

    async def ask_model(self, schema: type[M], instructions: str, data: str) -> M | None:
        """Return None if there is no model or budget, or the reply does not fit the schema."""
        return await self._chat.ask(schema, instructions, data)

    async def log(self, text: str, *, done: int | None = None, total: int | None = None) -> None:
        """Add a line, and optionally progress, to the log of the run that triggered the graph."""
        await self._client.log(text, done, total)


def client_of(runtime: Runtime[AgentContext]) -> RuntimeClient:
    """The internal client behind the context, for the built-in graphs."""
    return runtime.context._client


def chat_of(runtime: Runtime[AgentContext]) -> Chat:
    return runtime.context._chat
