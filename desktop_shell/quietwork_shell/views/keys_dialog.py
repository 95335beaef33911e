"""The dialog that stores and deletes the models' API keys. It never shows one."""

from collections.abc import Callable
from typing import Any

from PySide6.QtCore import Qt
from PySide6.QtWidgets import QComboBox, QDialog, QFormLayout, QLineEdit, QListWidget, QWidget
from shiboken6 import isValid

from quietwork_process.keychain import NAME
from quietwork_shell.connection import Connection
from quietwork_shell.widgets import accessible, button, column, label, row

_NOTE = (
    "Keys are kept in the system's keychain, for all your workspaces. One is used when the"
    " variable of its name is not set, as when Quietwork works while closed."
)


class KeysDialog(QDialog):
    def __init__(self, parent: QWidget, connection: Connection) -> None:
        super().__init__(parent)
        self._connection = connection
        self.setWindowTitle("API keys")
        self.setMinimumWidth(520)
        self.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
        self.names = accessible("Stored keys", QListWidget())
        self.names.setMaximumHeight(110)
        self.name, self.key = QComboBox(editable=True), QLineEdit()
        self.name.addItems(["OPENAI_API_KEY", "ANTHROPIC_API_KEY"])
        self.key.setEchoMode(QLineEdit.EchoMode.Password)
        self.error_label = label(role="bad")
        self.store, self.delete = (
            button("Store", self._store, "primary"),
            button("Delete", self._delete),
        )
        self.store.setDefault(True)
        self.names.currentRowChanged.connect(lambda _: self._set_busy(not self.store.isEnabled()))
        fields = QFormLayout(verticalSpacing=10)
        fields.addRow("Stored", row(self.names, column(self.delete, None), grow=self.names))
        fields.addRow("Variable", self.name)
        fields.addRow("Key", self.key)
        buttons = row(None, button("Close", self.reject), self.store)
        layout = column(label(_NOTE, "muted"), fields, self.error_label, None, buttons)
        layout.setContentsMargins(20, 20, 20, 20)
        self.setLayout(layout)
        self._list()

    def _store(self) -> None:
        # Checked here too, so that a key pasted into the wrong field is never on a command line.
        if not NAME.fullmatch(name := self.name.currentText().strip()):
            self._show_error("Expected the name of a variable, such as OPENAI_API_KEY.")
            return
        self._run(["set", name], self._stored, self.key.text())

    def _stored(self, _: object) -> None:
        self.key.clear()
        self._list()

    def _delete(self) -> None:
        self._run(["delete", self.names.currentItem().text()], lambda _: self._list())

    def _list(self) -> None:
        self._run(["list"], self._show)

    def _run(self, words: list[str], on_reply: Callable[[Any], object], stdin: str = "") -> None:
        self._set_busy(True)
        self.error_label.clear()
        self._connection.run_command(
            ["keys", *words],
            lambda reply: isValid(self) and on_reply(reply),
            self._show_error,
            stdin,
        )

    def _show(self, keys: list[dict[str, str]]) -> None:
        self.names.clear()
        self.names.addItems([key["name"] for key in keys])
        self._set_busy(False)

    def _show_error(self, message: str) -> None:
        if isValid(self):
            self.error_label.setText(message)
            self._set_busy(False)

    def _set_busy(self, is_busy: bool) -> None:
        self.store.setEnabled(not is_busy)
        self.delete.setEnabled(not is_busy and self.names.currentRow() >= 0)
