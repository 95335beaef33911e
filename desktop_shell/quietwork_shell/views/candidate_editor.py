"""Editing what a candidate would write, page by page, and then accepting it."""

from collections.abc import Callable

from PySide6.QtGui import QTextCursor
from PySide6.QtWidgets import QComboBox, QPlainTextEdit, QWidget

from quietwork_proto import control_pb2 as pb
from quietwork_shell.connection import Connection
from quietwork_shell.views.form import Form
from quietwork_shell.widgets import called, fixed_font, label, shortcut


class CandidateEditor(Form):
    def __init__(
        self,
        parent: QWidget,
        link: Connection,
        candidate: pb.Candidate,
        left_out: list[str],
        then: Callable[[pb.Candidate], None],
    ) -> None:
        super().__init__(parent, link, "Edit before accepting", "Accept  Ctrl+↵", then)
        self._id, self._left_out = candidate.id, left_out
        self._read: dict[str, pb.CandidatePage] = {}
        self._typed: dict[str, str] = {}
        self._open = ""
        self.page = called("Page", QComboBox())
        self.page.addItems([page for page in candidate.pages if page not in left_out])
        self.page.currentTextChanged.connect(self._turn)
        self.text = called("The page's new text", QPlainTextEdit(tabChangesFocus=True))
        self.text.setFont(fixed_font(self))
        self.arrange(label(candidate.summary, "heading"), self.page, self.text, grow=self.text)
        shortcut(self, "Ctrl+Return", self.save.click)
        self.resize(760, 560)
        self._turn(self.page.currentText())

    def request(self) -> tuple[str, pb.AcceptAmendedRequest]:
        self._keep()
        edited = [
            pb.CandidatePage(page=path, text=text, version=self._read[path].version)
            for path, text in self._typed.items()
            if text != self._read[path].text
        ]
        return "AcceptAmended", pb.AcceptAmendedRequest(
            id=self._id, leave_out=self._left_out, edited=edited
        )

    def _raw(self) -> str:
        """`toPlainText` would turn each no-break space into a plain one."""
        return self.text.document().toRawText().replace("\u2029", "\n")

    def _keep(self) -> None:
        if self._open:
            self._typed[self._open] = self._raw()

    def _turn(self, path: str) -> None:
        self._keep()
        self._open = ""
        self.text.clear()
        self.text.setReadOnly(True)
        if path in self._read:
            self._show(self._read[path])
        else:
            request = pb.ReadCandidatePageRequest(id=self._id, page=path)
            self.ask("ReadCandidatePage", request, self._show)

    def _show(self, page: pb.CandidatePage) -> None:
        if page.page != self.page.currentText() or self._open:
            return
        self._read[page.page] = page
        self.text.setPlainText(text := self._typed.get(page.page, page.text))
        if self._raw() != text:
            self.problem.setText("This page has characters that would be lost by editing it here.")
            return
        self._open = page.page
        self.text.setReadOnly(False)
        block = self.text.document().findBlockByNumber(page.line - 1)
        self.text.setTextCursor(
            QTextCursor(block if block.isValid() else self.text.document().lastBlock())
        )
        self.text.centerCursor()
        self.text.setFocus()
