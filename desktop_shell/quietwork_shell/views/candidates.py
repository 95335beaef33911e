"""The candidates, with each one's reason and diff."""

import re
from collections.abc import Callable
from functools import partial

from PySide6.QtWidgets import QComboBox, QWidget

from quietwork_proto import control_pb2 as pb
from quietwork_shell import words
from quietwork_shell.connection import Connection
from quietwork_shell.table import Column, Source, Table
from quietwork_shell.widgets import (
    Reader,
    button,
    called,
    column,
    label,
    panel,
    row,
    shortcut,
    split,
)

_STATES = ("pending", "accepted", "rejected", "stale")
_DONE = {"Accept": "Accepted", "Reject": "Rejected", "Undo": "Undid"}
LONGEST_REASON = 500


class Candidates(QWidget):
    def __init__(self, link: Connection, on_count: Callable[[int], None]) -> None:
        super().__init__()
        self._link, self._on_count = link, on_count
        self._decided: list[list[int]] = []
        self._deciding = False
        self.table = Table(link, [Column("", lambda c: c.summary)], "")
        self.table.horizontalHeader().hide()
        self.table.setSelectionMode(Table.SelectionMode.ExtendedSelection)
        self.table.setAccessibleName("Candidates")
        self.table.chosen.connect(self._show)
        self.state = called("Which candidates", QComboBox())
        self.state.addItems([words.named(state) for state in _STATES])
        self.state.currentIndexChanged.connect(self.refresh)
        self.heading, self._origin, self.reason = (
            label(role="heading"),
            label(role="muted"),
            label(),
        )
        self.diff, self._last = Reader(), label(role="muted")
        self._buttons = [
            button("Undo  U", self.undo),
            button("Reject  R", partial(self.decide, "Reject")),
            button("Accept  A", partial(self.decide, "Accept"), "primary"),
        ]
        self._detail = panel(
            column(self.heading, self._origin, self.reason, self.diff, grow=self.diff)
        )
        both = split(self.table, self._detail, (2, 3))
        self.setLayout(
            column(both, row(self.state, self._last, *self._buttons, grow=self._last), grow=both)
        )
        for keys, action in zip(("U", "R", "A"), self._buttons, strict=True):
            shortcut(self, keys, action.click)
        shortcut(self, "Ctrl+Z", self._buttons[0].click)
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
        self._each(verb, [candidate.id for candidate in self.table.selection])

    def undo(self) -> None:
        """Of the selected candidates, if they are decided. Otherwise, of the last decision."""
        chosen = [c.id for c in self.table.selection if c.state in ("accepted", "rejected")]
        if not self._deciding and (chosen or self._decided):
            self._each("Undo", (chosen or self._decided.pop())[::-1])

    def _each(self, verb: str, ids: list[int]) -> None:
        done: list[int] = []

        def step(reply: pb.Candidate | None = None) -> None:
            done.extend([reply.id] if reply else [])
            if ids:
                self._link.call(
                    f"{verb}Candidate", pb.CandidateRequest(id=ids.pop(0)), step, refused
                )
                return
            self._deciding = False
            if done and verb != "Undo":
                self._decided.append(done)
            self._last.setText(
                f"{_DONE[verb]} {words.counted(len(done), 'candidate')}." * bool(done)
            )
            self._show()  # Undo must not wait for the new list.
            self.refresh()

        def refused(message: str) -> None:
            self._link.failed.emit(message)
            step()

        # A key that is held down must not decide on what has not been on show.
        if ids and not self._deciding:
            self._deciding = True
            step()

    def _show(self) -> None:
        chosen = self.table.selection
        undecided = any(candidate.state in ("pending", "stale") for candidate in chosen)
        self._buttons[0].setEnabled(bool(self._decided) or (bool(chosen) and not undecided))
        for each in self._buttons[1:]:
            each.setEnabled(undecided)
        self._detail.setVisible(bool(chosen))
        if not chosen:
            return
        first, several = chosen[0], len(chosen) > 1
        pages = list(dict.fromkeys(page for candidate in chosen for page in candidate.pages))
        where = pages[0] if len(pages) == 1 else words.counted(len(pages), "page")
        reason = first.reason.partition("\n@@")[0][:LONGEST_REASON]
        self.heading.setText(words.counted(len(chosen), "candidate") if several else first.summary)
        self._origin.setText(where if several else f"{words.named(first.category)} · {where}")
        self.reason.setText("" if several else re.sub(":$", ".", reason))
        self.diff.show_diff("".join(candidate.diff for candidate in chosen))
