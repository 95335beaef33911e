"""The "Keep working while closed" switch. The system's scheduler holds its state."""

import sys
from collections.abc import Callable
from typing import Any

from PySide6.QtGui import QShowEvent
from PySide6.QtWidgets import QCheckBox, QFrame

from quietwork_shell import formatting
from quietwork_shell.connection import Connection
from quietwork_shell.widgets import column, label

Status = dict[str, Any]
"""What `quietwork background status` prints."""


class BackgroundSwitch(QFrame):
    def __init__(self, connection: Connection) -> None:
        super().__init__()
        self._connection, self._is_on = connection, False
        self.box = QCheckBox("Keep working while closed")
        self.note, self.error_label = label(role="muted"), label(role="bad")
        self.error_label.hide()
        self.box.clicked.connect(self._toggle)
        self.setProperty("role", "card")
        (layout := column(self.box, self.note, self.error_label)).setSpacing(4)
        layout.setContentsMargins(14, 12, 14, 12)
        self.setLayout(layout)
        self._run("status", self._follow_a_move)

    def showEvent(self, event: QShowEvent) -> None:
        super().showEvent(event)
        if self.box.isEnabled():
            self._run("status", self._show)

    def _toggle(self, is_on: bool) -> None:
        self.error_label.hide()
        self._run("enable" if is_on else "disable", self._show)

    def _run(self, verb: str, on_reply: Callable[[Status], None], *options: str) -> None:
        """The box is disabled meanwhile, so only one command runs at a time."""
        self.box.setEnabled(False)
        self._connection.run_command(
            ["background", verb], on_reply, self._show_error, options=options
        )

    def _follow_a_move(self, status: Status) -> None:
        """A job that has the app's own code, or no notes, is not this window's to change."""
        self._show(status)
        command = status["command"]
        if not self._is_on or {"--app", "--no-notes"} & set(command):
            return
        if command[0] != sys.executable or not status["command_exists"]:
            self._run("enable", self._show, f"--every={status['every']}")

    def _show(self, status: Status) -> None:
        self._is_on = status["enabled"]
        self._settle()
        if not self._is_on:
            text = "This folder's schedules run only while it is open."
        elif not status["command_exists"]:
            text = "The program that it runs is gone. Turn this off and on again."
        else:
            last_run = formatting.relative_time(status["last_run_ms"] or 0) or "not yet"
            text = f"This folder is checked through {status['scheduler']}. Last run: {last_run}."
        self.note.setText(text)

    def _show_error(self, message: str) -> None:
        self._settle()
        self.error_label.setText(message)
        self.error_label.show()

    def _settle(self) -> None:
        self.box.setChecked(self._is_on)
        self.box.setEnabled(True)
