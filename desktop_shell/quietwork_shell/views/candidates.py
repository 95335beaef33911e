"""Deciding on candidates."""

from collections.abc import Callable
from functools import partial

from PySide6.QtWidgets import QComboBox, QLineEdit, QWidget

from quietwork_proto import control_pb2 as pb
from quietwork_shell import words
from quietwork_shell.connection import Connection
from quietwork_shell.table import Source
from quietwork_shell.views.candidate_detail import CandidateDetail, is_undecided
from quietwork_shell.views.candidate_editor import CandidateEditor
from quietwork_shell.views.candidate_list import CandidateList
from quietwork_shell.widgets import button, called, column, label, panel, row, shortcut, split

_STATES = ("pending", "accepted", "rejected", "stale")
_DONE = {"Accept": "Accepted", "Reject": "Rejected", "Undo": "Undid"}


class Candidates(QWidget):
    def __init__(self, link: Connection, on_count: Callable[[int], None]) -> None:
        super().__init__()
        self._link, self._on_count = link, on_count
        self._decided: list[list[int]] = []
        self._deciding = False
        self.table, self.detail = CandidateList(link), CandidateDetail()
        self.detail.narrowed.connect(self._show)
        self.table.chosen.connect(self._show)
        self.state = called("Which candidates", QComboBox())
        self.state.addItems([words.named(state) for state in _STATES])
        self.state.currentIndexChanged.connect(self.refresh)
        self.filter = called("Filter", QLineEdit(placeholderText="Filter  /"))
        self.filter.textChanged.connect(self.table.narrow)
        self.filter.returnPressed.connect(self.table.setFocus)
        self._last = label(role="muted")
        self._buttons = {
            "U": button("Undo  U", self.undo),
            "E": button("Edit  E", self.edit),
            "R": button("Reject  R", partial(self.decide, "Reject")),
            "A": button("Accept  A", partial(self.decide, "Accept"), "primary"),
        }
        listing = column(row(self.filter, self.state, grow=self.filter), self.table)
        both = split(panel(listing), self.detail, (2, 3))
        self.setLayout(
            column(both, row(self._last, *self._buttons.values(), grow=self._last), grow=both)
        )
        for keys, action in self._buttons.items():
            shortcut(self, keys, action.click)
        shortcut(self, "Ctrl+Z", self._buttons["U"].click)
        shortcut(self, "G", self.table.select_group)
        shortcut(self, "/", self.filter.setFocus)
        shortcut(self, "Esc", self._drop_filter)
        self.say_when_empty(busy=True)
        self._show()

    def refresh(self) -> None:
        request = pb.ListCandidatesRequest(state=_STATES[self.state.currentIndex()])
        self.table.load(
            Source("ListCandidates", request, "candidates", lambda r: self._on_count(r.pending))
        )

    def say_when_empty(self, *, busy: bool) -> None:
        self.table.empty = (
            "Reading your notes. The first results will appear here."
            if busy
            else "Nothing here.\nThe agent looks again when your notes have changed."
        )
        self.table.viewport().update()

    def decide(self, verb: str) -> None:
        self._each(verb, [self._call_for(verb, each) for each in self.table.selection])

    def edit(self) -> None:
        if chosen := self.table.current:
            left_out = self.detail.left_out(chosen)
            self.editor = CandidateEditor(
                self.window(), self._link, chosen, left_out, lambda c: self._tell("Accept", [c.id])
            )
            self.editor.open()

    def undo(self) -> None:
        """Of the selected candidates, if they are decided. Otherwise, of the last decision."""
        chosen = [c.id for c in self.table.selection if not is_undecided(c)]
        if not self._deciding and (chosen or self._decided):
            ids = (chosen or self._decided.pop())[::-1]
            self._each("Undo", [("UndoCandidate", pb.CandidateRequest(id=n)) for n in ids])

    def _call_for(self, verb: str, candidate: pb.Candidate) -> tuple[str, object]:
        if verb == "Accept" and (pages := self.detail.left_out(candidate)):
            return "AcceptAmended", pb.AcceptAmendedRequest(id=candidate.id, leave_out=pages)
        return f"{verb}Candidate", pb.CandidateRequest(id=candidate.id)

    def _each(self, verb: str, calls: list[tuple[str, object]]) -> None:
        done: list[int] = []

        def step(reply: pb.Candidate | None = None) -> None:
            done.extend([reply.id] if reply else [])
            if calls:
                self._link.call(*calls.pop(0), step, refused)
            else:
                self._deciding = False
                self._tell(verb, done)

        def refused(message: str) -> None:
            self._link.failed.emit(message)
            step()

        # A key that is held down must not decide on what has not been on show.
        if calls and not self._deciding:
            self._deciding = True
            step()

    def _tell(self, verb: str, done: list[int]) -> None:
        if done and verb != "Undo":
            self._decided.append(done)
        self._last.setText(f"{_DONE[verb]} {words.counted(len(done), 'candidate')}." * bool(done))
        self._show()  # Undo must not wait for the new list.
        self.refresh()

    def _drop_filter(self) -> None:
        self.filter.clear()
        self.table.setFocus()

    def _show(self) -> None:
        chosen = self.table.selection
        undecided = any(map(is_undecided, chosen))
        can_accept = undecided and any(map(self.detail.kept, chosen))
        self._buttons["U"].setEnabled(bool(self._decided) or (bool(chosen) and not undecided))
        self._buttons["E"].setEnabled(can_accept and len(chosen) == 1)
        self._buttons["R"].setEnabled(undecided)
        self._buttons["A"].setEnabled(can_accept)
        self.detail.setVisible(bool(self.table.rows.items or self.filter.text()))
        self.detail.show_candidates(chosen)
