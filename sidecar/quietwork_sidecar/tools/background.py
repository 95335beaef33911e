"""Running a slow tool as a background run: the agent gets a run id at once instead of waiting."""

import json
import pkgutil
from collections.abc import Callable
from typing import Any, TypedDict

from langchain_core.tools import BaseTool, StructuredTool
from langchain_core.tools import tool as as_tool
from langgraph.graph import START, StateGraph
from langgraph.runtime import Runtime
from pydantic_core import to_json

from quietwork_sidecar.context import AgentContext, client_of
from quietwork_sidecar.tools.toolbox import Toolbox

_BACKGROUND_FLAG = "quietwork_background"


def background_tool(tool: BaseTool | Callable[..., Any]) -> BaseTool:
    """Mark a function or a LangChain tool as slow. Register it with `workspace.add_tool`."""
    made = tool if isinstance(tool, BaseTool) else as_tool(tool)
    return made.model_copy(update={"metadata": {**(made.metadata or {}), _BACKGROUND_FLAG: True}})


def load_tool(reference: str, toolbox: Toolbox) -> BaseTool:
    """Import a host's tool. A background tool is replaced by one that only starts its run."""
    tool = _resolve(reference)
    if not (tool.metadata or {}).get(_BACKGROUND_FLAG):
        return tool

    async def start(**arguments: Any) -> str:
        plain = json.loads(to_json(arguments))
        return await toolbox.use(
            "start_background", tool=reference, name=tool.name, arguments=plain
        )

    return StructuredTool(
        name=tool.name,
        description=f"{tool.description}\nIt runs in the background: use recall_task later.",
        args_schema=tool.tool_call_schema,
        coroutine=start,
        handle_tool_error=True,
    )


class State(TypedDict, total=False):
    tool: str
    arguments: dict[str, Any]
    value: Any


async def call(state: State, runtime: Runtime[AgentContext]) -> State:
    value = await client_of(runtime).with_heartbeat(
        _resolve(state["tool"]).ainvoke(state["arguments"])
    )
    return State(value=json.loads(to_json(value, fallback=str)))


async def hand_over(state: State, runtime: Runtime[AgentContext]) -> State:
    client_of(runtime).result = {"value": state["value"]}
    return State()


def _resolve(reference: str) -> BaseTool:
    found = pkgutil.resolve_name(reference)
    return found if isinstance(found, BaseTool) else as_tool(found)


graph = StateGraph(State, context_schema=AgentContext).add_sequence([call, hand_over])
graph.add_edge(START, "call")
