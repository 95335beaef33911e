"""A dialog that makes one call. If that is refused, it says why and keeps what was typed."""

from collections.abc import Callable
from typing import Any

from PySide6.QtCore import Qt
from PySide6.QtWidgets import QDialog, QWidget
from shiboken6 import isValid

from quietwork_shell.connection import Connection
from quietwork_shell.widgets import Part, button, column, label, row


class Form(QDialog):
    def __init__(
        self,
        parent: QWidget,
        link: Connection,
        title: str,
        verb: str = "Save",
        then: Callable[[Any], object] = lambda _: None,
    ) -> None:
        super().__init__(parent)
        self._link, self._then = link, then
        self.setWindowTitle(title)
        self.setMinimumWidth(520)
        self.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
        self.problem, self.save = label(role="bad"), button(verb, self._send, "primary")
        self.save.setDefault(True)

    def arrange(self, *parts: Part, grow: QWidget | None = None) -> None:
        buttons = row(None, button("Cancel", self.reject), self.save)
        layout = column(*parts, self.problem, buttons, grow=grow)
        layout.setContentsMargins(20, 20, 20, 20)
        self.setLayout(layout)

    def request(self) -> tuple[str, object]:
        """The method's name, and its message."""
        raise NotImplementedError

    def ask(self, method: str, request: object, then: Callable[[Any], object]) -> None:
        self._link.call(method, request, lambda r: isValid(self) and then(r), self._refused)

    def _send(self) -> None:
        def saved(reply: object) -> None:
            if isValid(self):
                self.accept()
            then(reply)

        then = self._then
        self.save.setEnabled(False)
        self._link.call(*self.request(), saved, self._refused)

    def _refused(self, message: str) -> None:
        if isValid(self):
            self.problem.setText(message)
            self.save.setEnabled(True)
