"""The dialog that creates or edits a schedule, and previews its next slots as the user types."""

import json
from datetime import datetime

from PySide6.QtWidgets import (
    QCheckBox,
    QComboBox,
    QDialog,
    QFormLayout,
    QLineEdit,
    QPlainTextEdit,
    QWidget,
)
from shiboken6 import isValid

from quietwork_proto import control_pb2 as pb
from quietwork_shell import formatting
from quietwork_shell.connection import Connection
from quietwork_shell.widgets import button, column, label, row

_KINDS = {
    "every": ("Every", "6h"),
    "cron": ("Cron", "0 9 * * MON"),
    "once_ms": ("Once", "2030-01-31 09:00"),
}
PROMPT = "prompt"


class ScheduleForm(QDialog):
    def __init__(
        self, parent: QWidget, connection: Connection, schedule: pb.Schedule | None
    ) -> None:
        super().__init__(parent)
        self._connection, self._schedule = connection, schedule
        self.setWindowTitle("Edit schedule" if schedule else "New schedule")
        self.setMinimumWidth(520)
        self.task, self.kind, self.when = QComboBox(), QComboBox(), QLineEdit()
        self.kind.addItems([name for name, _ in _KINDS.values()])
        names = [task.name for task in connection.health.tasks if task.kind != "event"]
        self.task.addItems([schedule.task] if schedule else [*dict.fromkeys([PROMPT, *names])])
        self.arguments = QLineEdit("{}")
        self.prompt = QPlainTextEdit(
            tabChangesFocus=True, placeholderText="Summarise what changed this week."
        )
        self._remembers = QCheckBox("Remember earlier runs")
        self.preview, self.error_label = label(role="muted"), label(role="bad")
        self._form = QFormLayout(verticalSpacing=10)
        self._form.addRow("Task", self.task)
        self._form.addRow("Prompt", self.prompt)
        self._form.addRow("", self._remembers)
        self._form.addRow("Arguments", self.arguments)
        self._form.addRow("When", row(self.kind, self.when, grow=self.when))
        self._form.addRow("", self.preview)
        self.save = button("Save", self._save, "primary")
        self.save.setDefault(True)
        layout = column(
            self._form, self.error_label, None, row(None, button("Cancel", self.reject), self.save)
        )
        layout.setContentsMargins(20, 20, 20, 20)
        self.setLayout(layout)
        if schedule is not None:
            self._fill(schedule)
        self.task.currentIndexChanged.connect(self._changed)
        self.kind.currentIndexChanged.connect(self._changed)
        self.when.textChanged.connect(self._changed)
        self._changed()

    def _fill(self, schedule: pb.Schedule) -> None:
        cadence, arguments = schedule.cadence, json.loads(schedule.arguments_json)
        self.kind.setCurrentIndex(list(_KINDS).index(cadence.WhichOneof("kind") or "every"))
        self.when.setText(
            cadence.every
            or cadence.cron
            or formatting.local_time(cadence.once_ms, "%Y-%m-%d %H:%M")
        )
        self.arguments.setText(schedule.arguments_json)
        self.prompt.setPlainText(str(arguments.get("prompt", "")))
        self._remembers.setChecked(arguments.get("mode") == "continuation")

    def _cadence(self) -> pb.Cadence | None:
        kind, text, cadence = list(_KINDS)[self.kind.currentIndex()], self.when.text(), pb.Cadence()
        if self._schedule and self._schedule.cadence.WhichOneof("kind") == kind:
            cadence.CopyFrom(self._schedule.cadence)  # Its zone, delay and jitter stay.
        try:
            setattr(
                cadence,
                kind,
                int(1000 * datetime.fromisoformat(text).timestamp()) if kind == "once_ms" else text,
            )
        except (ValueError, OverflowError, OSError):
            self.preview.setText(f"Write a time such as {_KINDS[kind][1]}.")
            return None
        return cadence

    def _changed(self) -> None:
        is_prompt = self.task.currentText() == PROMPT
        for field in (self.prompt, self._remembers, self.arguments):
            self._form.setRowVisible(field, is_prompt != (field is self.arguments))
        self.when.setPlaceholderText(list(_KINDS.values())[self.kind.currentIndex()][1])
        typed = self.when.text()

        def show(text: str) -> None:
            if isValid(self) and typed == self.when.text():
                self.preview.setText(text)

        def previewed(reply: pb.CadencePreview) -> None:
            slots = map(formatting.local_time, reply.next_slots_ms)
            show("\n".join([reply.description, *slots]))

        if not typed:
            self.preview.setText("The next slots appear here.")
        elif (cadence := self._cadence()) is not None:
            self._connection.call("PreviewCadence", cadence, previewed, show)

    def _save(self) -> None:
        if (cadence := self._cadence()) is None:
            return
        arguments = self.arguments.text()
        if self.task.currentText() == PROMPT:
            mode = "continuation" if self._remembers.isChecked() else "isolated"
            others = json.loads(self._schedule.arguments_json) if self._schedule else {}
            arguments = json.dumps(others | {"prompt": self.prompt.toPlainText(), "mode": mode})
        method, request = "CreateSchedule", pb.CreateScheduleRequest(task=self.task.currentText())
        if self._schedule is not None:
            method, request = "UpdateSchedule", pb.UpdateScheduleRequest(id=self._schedule.id)  # type: ignore[assignment]
        request.cadence.CopyFrom(cadence)
        request.arguments_json = arguments
        self._connection.call(
            method,
            request,
            lambda _: self.accept() if isValid(self) else None,
            lambda text: self.error_label.setText(text) if isValid(self) else None,
        )
