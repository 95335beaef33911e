"""Identifies the caller of a tool, and what that caller may do."""

from dataclasses import dataclass
from datetime import datetime

from quietwork_workspace.agent.agent_tasks import PROMPT_CAPABILITIES
from quietwork_workspace.agent.guard import Guard
from quietwork_workspace.agent.traversals import WaitingRun

# The guard for a client that holds the Control token, such as `quietwork mcp`.
EXTERNAL_GUARD = Guard(
    "assistant", PROMPT_CAPABILITIES - {"use_model"} | {"schedule", "steer_runs"}
)


@dataclass(frozen=True)
class ToolCaller:
    guard: Guard
    key: str
    """An idempotency key: a repeated call with the same key has no further effect."""
    group: str | None = None
    waiting_run: WaitingRun | None = None


def local_time(instant: datetime | None) -> str | None:
    """Format an instant for a tool's result, in the user's time zone."""
    return None if instant is None else instant.astimezone().isoformat(timespec="seconds")
