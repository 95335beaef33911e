"""The inbox's Candidates tab: accepting, rejecting, editing and undoing proposed changes."""

from collections.abc import Callable
from functools import partial

from PySide6.QtWidgets import QComboBox, QLineEdit, QWidget

from quietwork_proto import control_pb2 as pb
from quietwork_shell import formatting
from quietwork_shell.connection import Connection
from quietwork_shell.paged_table import PageSource
from quietwork_shell.views.candidate_detail import CandidateDetail, is_undecided
from quietwork_shell.views.candidate_editor import CandidateEditor
from quietwork_shell.views.candidate_list import CandidateList
from quietwork_shell.widgets import accessible, button, column, label, panel, row, shortcut, split

_STATES = ("pending", "accepted", "rejected", "stale")
_PAST_TENSE = {"Accept": "Accepted", "Reject": "Rejected", "Undo": "Undid"}


class Candidates(QWidget):
    def __init__(self, connection: Connection, on_count: Callable[[int], None]) -> None:
        super().__init__()
        self._connection, self._on_count = connection, on_count
        self._decided: list[list[int]] = []
        self._deciding = False
        self.table, self.detail = CandidateList(connection), CandidateDetail()
        self.detail.pages_changed.connect(self._show)
        self.table.selection_updated.connect(self._show)
        self.state = accessible("Which candidates", QComboBox())
        self.state.addItems([formatting.humanize(state) for state in _STATES])
        self.state.currentIndexChanged.connect(self.refresh)
        self.filter = accessible("Filter", QLineEdit(placeholderText="Filter  /"))
        self.filter.textChanged.connect(self.table.set_filter)
        self.filter.returnPressed.connect(self.table.setFocus)
        self._last_decision = label(role="muted")
        self._buttons = {
            "U": button("Undo  U", self.undo),
            "E": button("Edit  E", self.edit),
            "R": button("Reject  R", partial(self.decide, "Reject")),
            "A": button("Accept  A", partial(self.decide, "Accept"), "primary"),
        }
        listing = column(row(self.filter, self.state, grow=self.filter), self.table)
        both = split(panel(listing), self.detail, (2, 3))
        self.setLayout(
            column(
                both,
                row(self._last_decision, *self._buttons.values(), grow=self._last_decision),
                grow=both,
            )
        )
        for keys, action in self._buttons.items():
            shortcut(self, keys, action.click)
        shortcut(self, "Ctrl+Z", self._buttons["U"].click)
        shortcut(self, "G", self.table.select_group)
        shortcut(self, "/", self.filter.setFocus)
        shortcut(self, "Esc", self._clear_filter)
        self.set_empty_text(busy=True)
        self._show()

    def refresh(self) -> None:
        request = pb.ListCandidatesRequest(state=_STATES[self.state.currentIndex()])
        self.table.load(
            PageSource("ListCandidates", request, "candidates", lambda r: self._on_count(r.pending))
        )

    def set_empty_text(self, *, busy: bool) -> None:
        self.table.empty = (
            "Reading your notes. The first results will appear here."
            if busy
            else "Nothing here.\nThe agent looks again when your notes have changed."
        )
        self.table.viewport().update()

    def decide(self, verb: str) -> None:
        self._call_in_turn(verb, [self._call_for(verb, each) for each in self.table.selection])

    def edit(self) -> None:
        if selected := self.table.current:
            left_out = self.detail.left_out(selected)
            self.editor = CandidateEditor(
                self.window(),
                self._connection,
                selected,
                left_out,
                lambda c: self._report_decision("Accept", [c.id]),
            )
            self.editor.open()

    def undo(self) -> None:
        """Undo the selected candidates if they are decided, and otherwise the last decision."""
        selected = [c.id for c in self.table.selection if not is_undecided(c)]
        if not self._deciding and (selected or self._decided):
            ids = (selected or self._decided.pop())[::-1]
            self._call_in_turn("Undo", [("UndoCandidate", pb.CandidateRequest(id=n)) for n in ids])

    def _call_for(self, verb: str, candidate: pb.Candidate) -> tuple[str, object]:
        if verb == "Accept" and (pages := self.detail.left_out(candidate)):
            return "AcceptAmended", pb.AcceptAmendedRequest(id=candidate.id, leave_out=pages)
        return f"{verb}Candidate", pb.CandidateRequest(id=candidate.id)

    def _call_in_turn(self, verb: str, calls: list[tuple[str, object]]) -> None:
        done: list[int] = []

        def call_next(reply: pb.Candidate | None = None) -> None:
            done.extend([reply.id] if reply else [])
            if calls:
                self._connection.call(*calls.pop(0), call_next, on_error)
            else:
                self._deciding = False
                self._report_decision(verb, done)

        def on_error(message: str) -> None:
            self._connection.failed.emit(message)
            call_next()

        # A key that is held down must not decide on candidates that the user has not seen.
        if calls and not self._deciding:
            self._deciding = True
            call_next()

    def _report_decision(self, verb: str, done: list[int]) -> None:
        if done and verb != "Undo":
            self._decided.append(done)
        self._last_decision.setText(
            f"{_PAST_TENSE[verb]} {formatting.plural(len(done), 'candidate')}." * bool(done)
        )
        self._show()  # Undo must not wait for the new list.
        self.refresh()

    def _clear_filter(self) -> None:
        self.filter.clear()
        self.table.setFocus()

    def _show(self) -> None:
        selected = self.table.selection
        undecided = any(map(is_undecided, selected))
        can_accept = undecided and any(map(self.detail.kept, selected))
        self._buttons["U"].setEnabled(bool(self._decided) or (bool(selected) and not undecided))
        self._buttons["E"].setEnabled(can_accept and len(selected) == 1)
        self._buttons["R"].setEnabled(undecided)
        self._buttons["A"].setEnabled(can_accept)
        self.detail.setVisible(bool(self.table.rows.items or self.filter.text()))
        self.detail.show_candidates(selected)
