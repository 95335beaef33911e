"""The process in which agent graphs run. It has no authority, and calls back for everything.

The names in `__all__` are public, for a host's own graphs. The modules are internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from quietwork_sidecar.context import AgentContext
    from quietwork_sidecar.line import Refused
    from quietwork_sidecar.tools.background import background_tool
    from quietwork_sidecar.tools.outside import workspace_tools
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

# They load on first use, as the embedding worker needs none of them.
_HOMES = ("values", "line", "context", "tools.background", "tools.outside")


def __getattr__(name: str) -> Any:
    for home in _HOMES if name in __all__ else ():
        if value := getattr(import_module(f"{__name__}.{home}"), name, None):
            return value
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
