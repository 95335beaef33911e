"""Who is calling a tool."""

from dataclasses import dataclass
from datetime import datetime

from quietwork_workspace.agent.agent_tasks import PROMPT_CAPABILITIES
from quietwork_workspace.agent.guard import Guard
from quietwork_workspace.agent.traversals import WaitingRun

# Whoever holds Control's token has asked for these tools, such as with `quietwork mcp`.
EXTERNAL_GUARD = Guard(
    "assistant", PROMPT_CAPABILITIES - {"use_model"} | {"schedule", "steer_runs"}
)


@dataclass(frozen=True)
class ToolCaller:
    guard: Guard
    key: str
    """Names this call, so that making it again does nothing twice."""
    group: str | None = None
    waiting_run: WaitingRun | None = None


def local_time(instant: datetime | None) -> str | None:
    """An instant as a caller is told it: in the author's zone."""
    return None if instant is None else instant.astimezone().isoformat(timespec="seconds")
