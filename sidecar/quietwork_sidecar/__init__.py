"""The sidecar: the process in which the agent's LangGraph graphs run.

It has no access to the notes of its own, and calls the runtime for everything that it reads or
proposes. The names in `__all__` are public, for a host's own graphs. The modules are internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from quietwork_sidecar.context import AgentContext
    from quietwork_sidecar.runtime_client import Refused
    from quietwork_sidecar.tools.background import background_tool
    from quietwork_sidecar.tools.external_agents import workspace_tools
    from quietwork_sidecar.values import Edit, Finding, Page

__all__ = [
    "AgentContext",
    "Edit",
    "Finding",
    "Page",
    "Refused",
    "background_tool",
    "workspace_tools",
]

# The public names are imported on first use, because the embedding worker needs none of them.
_MODULES = ("values", "runtime_client", "context", "tools.background", "tools.external_agents")


def __getattr__(name: str) -> Any:
    for module in _MODULES if name in __all__ else ():
        if value := getattr(import_module(f"{__name__}.{module}"), name, None):
            return value
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
