"""The list of candidates in one state, grouped by kind and filtered by text."""

from collections.abc import Sequence

from quietwork_proto import control_pb2 as pb
from quietwork_shell import formatting
from quietwork_shell.connection import Connection
from quietwork_shell.paged_table import Column
from quietwork_shell.wrapping_table import WrappingTable

# Errors are listed before suggestions. Kinds that a host has added come last.
_ORDER = ("Out of date", "Broken links", "Fields", "Duplicates", "Missing links", "New pages")


class CandidateList(WrappingTable):
    # Load them all, since grouping or filtering only some of the candidates would mislead.
    first_load = 100_000

    def __init__(self, connection: Connection) -> None:
        super().__init__(connection, [Column("", lambda c: c.summary)], "", title_of)
        self._all: list[pb.Candidate] = []
        self._filter_words: list[str] = []
        self.horizontalHeader().hide()
        self.setSelectionMode(WrappingTable.SelectionMode.ExtendedSelection)
        self.setAccessibleName("Candidates")

    def set_filter(self, text: str) -> None:
        """Show only the candidates with every word in their kind, summary, reason or pages."""
        self._filter_words = text.casefold().split()
        self.clearSelection()
        self.show_items(self._all)

    def show_items(self, items: Sequence[pb.Candidate]) -> None:
        self._all = list(items)
        super().show_items(sorted(filter(self._matches_filter, items), key=_sort_key))

    def placeholder_text(self) -> str:
        return "None matches the filter." if self._all else self.empty

    def _matches_filter(self, c: pb.Candidate) -> bool:
        text = " ".join([title_of(c), c.summary, c.reason, *c.pages]).casefold()
        return all(word in text for word in self._filter_words)


def title_of(candidate: pb.Candidate) -> str:
    """The heading of the candidate's group. For a host's category, the kind is its name."""
    kind = candidate.kind
    return formatting.humanize(kind) if kind == candidate.category else kind


def _sort_key(candidate: pb.Candidate) -> tuple[int, str, int]:
    title = title_of(candidate)
    return _ORDER.index(title) if title in _ORDER else len(_ORDER), title, candidate.id
