"""The dialog for editing the pages that a candidate would write, and then accepting it."""

from collections.abc import Callable

from PySide6.QtGui import QTextCursor
from PySide6.QtWidgets import QComboBox, QPlainTextEdit, QWidget

from quietwork_proto import control_pb2 as pb
from quietwork_shell.connection import Connection
from quietwork_shell.views.form import Form
from quietwork_shell.widgets import accessible, fixed_font, label, shortcut


class CandidateEditor(Form):
    def __init__(
        self,
        parent: QWidget,
        connection: Connection,
        candidate: pb.Candidate,
        left_out: list[str],
        on_reply: Callable[[pb.Candidate], None],
    ) -> None:
        super().__init__(parent, connection, "Edit before accepting", "Accept  Ctrl+↵", on_reply)
        self._id, self._left_out = candidate.id, left_out
        self._originals: dict[str, pb.CandidatePage] = {}
        self._edits: dict[str, str] = {}
        self._current_path = ""
        self.page = accessible("Page", QComboBox())
        self.page.addItems([page for page in candidate.pages if page not in left_out])
        self.page.currentTextChanged.connect(self._switch_page)
        self.text = accessible("The page's new text", QPlainTextEdit(tabChangesFocus=True))
        self.text.setFont(fixed_font(self))
        self.arrange(label(candidate.summary, "heading"), self.page, self.text, grow=self.text)
        shortcut(self, "Ctrl+Return", self.save.click)
        self.resize(760, 560)
        self._switch_page(self.page.currentText())

    def request(self) -> tuple[str, pb.AcceptAmendedRequest]:
        self._remember_edits()
        edited = [
            pb.CandidatePage(page=path, text=text, version=self._originals[path].version)
            for path, text in self._edits.items()
            if text != self._originals[path].text
        ]
        return "AcceptAmended", pb.AcceptAmendedRequest(
            id=self._id, leave_out=self._left_out, edited=edited
        )

    def _raw_text(self) -> str:
        """`toPlainText` would turn each no-break space into a plain one."""
        return self.text.document().toRawText().replace("\u2029", "\n")

    def _remember_edits(self) -> None:
        if self._current_path:
            self._edits[self._current_path] = self._raw_text()

    def _switch_page(self, path: str) -> None:
        self._remember_edits()
        self._current_path = ""
        self.text.clear()
        self.text.setReadOnly(True)
        if path in self._originals:
            self._show(self._originals[path])
        else:
            request = pb.ReadCandidatePageRequest(id=self._id, page=path)
            self.ask("ReadCandidatePage", request, self._show)

    def _show(self, page: pb.CandidatePage) -> None:
        if page.page != self.page.currentText() or self._current_path:
            return
        self._originals[page.page] = page
        self.text.setPlainText(text := self._edits.get(page.page, page.text))
        if self._raw_text() != text:
            self.error_label.setText(
                "This page has characters that would be lost by editing it here."
            )
            return
        self._current_path = page.page
        self.text.setReadOnly(False)
        block = self.text.document().findBlockByNumber(page.line - 1)
        self.text.setTextCursor(
            QTextCursor(block if block.isValid() else self.text.document().lastBlock())
        )
        self.text.centerCursor()
        self.text.setFocus()
