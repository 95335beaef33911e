"""Every candidate of one state, grouped by kind and narrowed by a filter."""

from collections.abc import Sequence

from quietwork_proto import control_pb2 as pb
from quietwork_shell import words
from quietwork_shell.connection import Connection
from quietwork_shell.table import Column
from quietwork_shell.wrapping import WrappingTable

# What is wrong comes before what might be better. A host's own kinds come last.
_ORDER = ("Out of date", "Broken links", "Fields", "Duplicates", "Missing links", "New pages")


class CandidateList(WrappingTable):
    first_load = 100_000  # A group or a filter over a part of them would mislead.

    def __init__(self, link: Connection) -> None:
        super().__init__(link, [Column("", lambda c: c.summary)], "", title_of)
        self._all: list[pb.Candidate] = []
        self._wanted: list[str] = []
        self.horizontalHeader().hide()
        self.setSelectionMode(WrappingTable.SelectionMode.ExtendedSelection)
        self.setAccessibleName("Candidates")

    def narrow(self, text: str) -> None:
        """To those with every word, in their kind, summary, reason or pages."""
        self._wanted = text.casefold().split()
        self.clearSelection()
        self.show_items(self._all)

    def show_items(self, items: Sequence[pb.Candidate]) -> None:
        self._all = list(items)
        super().show_items(sorted(filter(self._is_wanted, items), key=_place))

    def words_when_empty(self) -> str:
        return "None matches the filter." if self._all else self.empty

    def _is_wanted(self, c: pb.Candidate) -> bool:
        text = " ".join([title_of(c), c.summary, c.reason, *c.pages]).casefold()
        return all(word in text for word in self._wanted)


def title_of(candidate: pb.Candidate) -> str:
    kind = candidate.kind or candidate.category
    return words.named(kind) if kind == candidate.category else kind


def _place(candidate: pb.Candidate) -> tuple[int, str, int]:
    title = title_of(candidate)
    return _ORDER.index(title) if title in _ORDER else len(_ORDER), title, candidate.id
