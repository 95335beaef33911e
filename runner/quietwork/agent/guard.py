"""What one traversal may do."""

from dataclasses import dataclass

from quietwork.core.errors import QuietworkError

CAPABILITIES = {
    "read_pages": "read pages",
    "report": "report findings",
    "edit_page": "propose edits",
    "create_page": "propose new pages",
    "retire_page": "propose retiring a page",
    "fetch": "fetch its sources",
    "use_model": "use a model",
}


class Refused(QuietworkError):
    """The caller's guard does not allow this."""


@dataclass(frozen=True)
class Guard:
    category: str
    capabilities: frozenset[str]

    @property
    def scope_summary(self) -> str:
        *most, last = [words for name, words in CAPABILITIES.items() if name in self.capabilities]
        allowed = f"{', '.join(most)} and {last}" if most else last
        return f"May {allowed}. Changes no note."
