"""The capabilities that exist, and the guard that limits one traversal to some of them."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from quietwork_workspace.agent.models import Model
    from quietwork_workspace.config.workspace import Source

CAPABILITIES = {
    "read_pages": "read pages",
    "report": "report findings",
    "edit_page": "propose edits",
    "create_page": "propose new pages",
    "retire_page": "propose retiring a page",
    "fetch": "fetch its sources",
    "read_runs": "read tasks and their runs",
    "steer_runs": "correct and cancel agents' runs",
    "schedule": "create, run and delete prompt tasks",
    "use_model": "use a model",
}


@dataclass(frozen=True)
class Guard:
    """The capabilities, model and sources that one traversal may use."""

    category: str
    capabilities: frozenset[str]
    model: "Model | None" = None
    sources: "tuple[Source, ...]" = ()
    """The sources and the model are those that the user approved, even if the config has changed.
    """

    @property
    def scope_summary(self) -> str:
        allowed = [words for name, words in CAPABILITIES.items() if name in self.capabilities]
        *most, last = allowed or ["do nothing before an answer"]
        return f"May {', '.join(most)}{' and ' * bool(most)}{last}. Changes no note."
