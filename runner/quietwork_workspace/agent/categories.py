"""The definition of a category of agent work, and the five built-in categories."""

from dataclasses import dataclass
from datetime import timedelta
from typing import Literal

from quietwork import Cron, Every

FIRST_SLOT = timedelta(seconds=5)
JITTER_PERCENT = 1
ALWAYS_ALLOWED = frozenset({"read_pages", "report"})


@dataclass(frozen=True, kw_only=True)
class Category:
    name: str
    graph: str
    """The graph, as `module:attribute`. Only the sidecar imports it."""
    version: str = "1"
    """Raise the version with any change to the graph's state or to what the graph finds."""
    cadence: Every | Cron
    capabilities: frozenset[str]
    reads: Literal["pages", "queue", "sources", "anything"] = "pages"
    """The input whose changes give the category work.

    "sources" and "anything" cannot be watched, so such a category always has work.
    """

    @property
    def default_grant(self) -> str:
        return "ask" if self.reads == "sources" else "granted"

    def schedule(self, configured: Every | Cron | None) -> Every | Cron:
        cadence = configured or self.cadence
        if isinstance(cadence, Cron):
            return cadence
        return Every(
            cadence.interval,
            initial_delay=FIRST_SLOT,
            jitter_percent=JITTER_PERCENT,
            start=cadence.start,
            end=cadence.end,
        )


def _built_in(
    name: str,
    cadence: str,
    reads: Literal["pages", "queue", "sources"],
    *capabilities: str,
    version: str = "1",
) -> Category:
    return Category(
        name=name,
        graph=f"quietwork_sidecar.graphs.{name}:graph",
        version=version,
        cadence=Every(cadence),
        capabilities=ALWAYS_ALLOWED | set(capabilities),
        reads=reads,
    )


BUILT_IN = (
    _built_in("structural_maintenance", "24h", "pages", "edit_page", version="4"),
    _built_in("revalidation_processing", "1h", "queue", "edit_page", version="3"),
    _built_in("content_proposals", "24h", "pages", "edit_page", "create_page", version="5"),
    _built_in("canonical_modifications", "24h", "pages", "edit_page", "retire_page", version="4"),
    _built_in("external_imports", "24h", "sources", "fetch", "create_page"),
)
BUILT_IN_NAMES = frozenset(category.name for category in BUILT_IN)
