"""The categories of agent work, and what each may do."""

from dataclasses import dataclass
from datetime import timedelta

from quietwork.core.cadences import Cron, Every

FIRST_SLOT = timedelta(seconds=5)
JITTER_PERCENT = 1


@dataclass(frozen=True, kw_only=True)
class Category:
    name: str
    graph: str
    """`module:attribute`, imported only in the sidecar."""
    version: str = "1"
    """Raise it with any change to the graph's state or to what it finds."""
    cadence: Every | Cron
    capabilities: frozenset[str]

    def schedule(self, configured: Every | Cron | None) -> Every | Cron:
        cadence = configured or self.cadence
        if isinstance(cadence, Cron):
            return cadence
        return Every(cadence.interval, initial_delay=FIRST_SLOT, jitter_percent=JITTER_PERCENT)


def _built_in(name: str, cadence: str, *capabilities: str) -> Category:
    return Category(
        name=name,
        graph=f"quietwork_sidecar.graphs.{name}:graph",
        cadence=Every(cadence),
        capabilities=frozenset({"read_pages", "report", *capabilities}),
    )


BUILT_IN = (_built_in("structural_maintenance", "24h", "edit_page"),)
