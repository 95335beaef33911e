"""The base class of dialogs that make one call, and stay open to show its error if it fails."""

from collections.abc import Callable
from typing import Any

from PySide6.QtCore import Qt
from PySide6.QtWidgets import QDialog, QWidget
from shiboken6 import isValid

from quietwork_shell.connection import Connection
from quietwork_shell.widgets import LayoutPart, button, column, label, row


class Form(QDialog):
    def __init__(
        self,
        parent: QWidget,
        connection: Connection,
        title: str,
        verb: str = "Save",
        on_reply: Callable[[Any], object] = lambda _: None,
    ) -> None:
        super().__init__(parent)
        self._connection, self._on_reply = connection, on_reply
        self.setWindowTitle(title)
        self.setMinimumWidth(520)
        self.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
        self.error_label, self.save = label(role="bad"), button(verb, self._send, "primary")
        self.save.setDefault(True)

    def arrange(self, *parts: LayoutPart, grow: QWidget | None = None) -> None:
        buttons = row(None, button("Cancel", self.reject), self.save)
        layout = column(*parts, self.error_label, buttons, grow=grow)
        layout.setContentsMargins(20, 20, 20, 20)
        self.setLayout(layout)

    def request(self) -> tuple[str, object]:
        """The name of the method that saving calls, and its request."""
        raise NotImplementedError

    def ask(self, method: str, request: object, on_reply: Callable[[Any], object]) -> None:
        """Make a call whose error is shown in the form. A reply after it has closed is dropped."""
        self._connection.call(
            method, request, lambda r: isValid(self) and on_reply(r), self._show_error
        )

    def _send(self) -> None:
        def saved(reply: object) -> None:
            if isValid(self):
                self.accept()
            on_reply(reply)

        on_reply = self._on_reply
        self.save.setEnabled(False)
        self._connection.call(*self.request(), saved, self._show_error)

    def _show_error(self, message: str) -> None:
        if isValid(self):
            self.error_label.setText(message)
            self.save.setEnabled(True)
