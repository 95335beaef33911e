"""The pane with the reason and diff of the selected candidates, and a checkbox for each page."""

import re
from collections import defaultdict

from PySide6.QtCore import Qt, Signal
from PySide6.QtWidgets import QListWidget, QListWidgetItem, QWidget

from quietwork_proto import control_pb2 as pb
from quietwork_shell import formatting
from quietwork_shell.text_viewer import CompactTextViewer, TextViewer
from quietwork_shell.widgets import accessible, column, label

MAX_VISIBLE_PAGES = 4
_FILE_HEADER = re.compile(r"(?m)^(?=--- (?:a/.*|/dev/null)\n\+\+\+ b/)")


class CandidateDetail(QWidget):
    pages_changed = Signal()

    def __init__(self) -> None:
        super().__init__()
        self._shown: list[pb.Candidate] = []
        self._unticked: dict[int, set[str]] = defaultdict(set)
        self.heading, self._page_summary = label(role="heading"), label(role="muted")
        for wide in (self.heading, self._page_summary):
            wide.setMinimumWidth(200)  # Otherwise one long name would widen the window.
        self.reason, self.diff = (
            accessible("Reason", CompactTextViewer()),
            accessible("Diff", TextViewer()),
        )
        self.pages = accessible("Pages to change", QListWidget())
        self.pages.setSelectionMode(QListWidget.SelectionMode.NoSelection)
        self.pages.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.pages.setTextElideMode(Qt.TextElideMode.ElideMiddle)
        self.pages.itemChanged.connect(self._ticked)
        parts = self.heading, self._page_summary, self.reason, self.pages, self.diff
        self.setLayout(column(*parts, grow=self.diff))

    def left_out(self, candidate: pb.Candidate) -> list[str]:
        unticked = self._unticked.get(candidate.id, ()) if is_undecided(candidate) else ()
        return [page for page in candidate.pages if page in unticked]

    def kept(self, candidate: pb.Candidate) -> list[str]:
        left_out = set(self.left_out(candidate))
        return [page for page in candidate.pages if page not in left_out]

    def show_candidates(self, selected: list[pb.Candidate]) -> None:
        if selected == self._shown:  # A refresh must not reset the scroll position.
            return
        self._shown = selected
        one = selected[0] if len(selected) == 1 else None
        self.heading.setText(one.summary if one else formatting.plural(len(selected), "candidate"))
        for part in (self.heading, self._page_summary):
            part.setVisible(bool(selected))
        self.reason.setVisible(bool(one and one.reason))
        self.reason.show_diff(_without_context(one.reason) if one else "")
        choices = one.pages if one and len(one.pages) > 1 and is_undecided(one) else []
        self.pages.clear()
        for page in choices:
            is_out = page in self._unticked.get(selected[0].id, ())
            item = QListWidgetItem(page)
            item.setCheckState(Qt.CheckState.Unchecked if is_out else Qt.CheckState.Checked)
            self.pages.addItem(item)
        self.pages.setVisible(bool(choices))
        if choices:
            rows = min(len(choices), MAX_VISIBLE_PAGES + 0.5)
            self.pages.setFixedHeight(int(rows * self.pages.sizeHintForRow(0)) + 4)
        self._show_diff()

    def _ticked(self, item: QListWidgetItem) -> None:
        unticked = self._unticked[self._shown[0].id]
        is_in = item.checkState() == Qt.CheckState.Checked
        (unticked.discard if is_in else unticked.add)(item.text())
        self._show_diff()
        self.pages_changed.emit()

    def _show_diff(self) -> None:
        pages = list(dict.fromkeys(page for each in self._shown for page in self.kept(each)))
        where = [pages[0] if len(pages) == 1 else formatting.plural(len(pages), "page")]
        if left_out := sum(len(self.left_out(each)) for each in self._shown):
            where.append(f"{left_out:,} left out")
        elif self.pages.count():
            where.append("untick one to leave it out")
        self._page_summary.setText(" · ".join(where))
        self.diff.show_diff("".join(map(self._diff_of, self._shown)))

    def _diff_of(self, candidate: pb.Candidate) -> str:
        left_out_headers = tuple(f"--- a/{page}\n" for page in self.left_out(candidate))
        left_out_headers += tuple(
            f"--- /dev/null\n+++ b/{page}\n" for page in self.left_out(candidate)
        )
        return "".join(
            part
            for part in _FILE_HEADER.split(candidate.diff)
            if not part.startswith(left_out_headers)
        )


def _without_context(reason: str) -> str:
    """The reason, with any diff in it reduced to its changed lines."""
    prose, mark, diff = reason.partition("\n@@")
    changed = [line for line in diff.split("\n")[1:] if line[:1] not in ("", " ", "@")]
    return "\n".join([prose, *changed]) if mark else reason


def is_undecided(candidate: pb.Candidate) -> bool:
    return candidate.state in ("pending", "stale")
