"""The Health view's timeline of recent runs, with one row for each task."""

import time
from collections.abc import Sequence

from PySide6.QtCore import QRectF, Qt
from PySide6.QtGui import QColor, QPainter, QPaintEvent
from PySide6.QtWidgets import QWidget

from quietwork_proto import control_pb2 as pb
from quietwork_shell import formatting
from quietwork_shell.theme import colour_of, colours

MAX_TASKS = 8


class Timeline(QWidget):
    def __init__(self) -> None:
        super().__init__(accessibleName="Timeline of recent runs")
        self._runs: Sequence[pb.Run] = ()

    def show_runs(self, runs: Sequence[pb.Run]) -> None:
        self._runs = runs
        self.update()

    def paintEvent(self, event: QPaintEvent) -> None:
        tasks = sorted(list(dict.fromkeys(run.task for run in self._runs))[:MAX_TASKS])
        with QPainter(self) as painter:
            painter.setRenderHint(QPainter.RenderHint.Antialiasing)
            painter.setPen(QColor(colours().muted))
            if not tasks:
                painter.drawText(self.rect(), Qt.AlignmentFlag.AlignCenter, "Nothing has run yet.")
                return
            metrics, now = self.fontMetrics(), 1000 * time.time()
            left = min(
                self.width() // 2,
                max(metrics.horizontalAdvance(formatting.humanize(n)) for n in tasks) + 16,
            )
            first = min(now - 10_000, *(run.started_ms or run.created_ms for run in self._runs))
            scale = (self.width() - left - 8) / (now - first)
            height = min(26.0, (self.height() - metrics.height()) / len(tasks))
            foot = QRectF(left, height * len(tasks), self.width() - left, metrics.height())
            painter.drawText(
                foot, Qt.AlignmentFlag.AlignLeft, f"{formatting.duration(now - first)} ago"
            )
            painter.drawText(foot, Qt.AlignmentFlag.AlignRight, "now")
            for position, name in enumerate(tasks):
                top = position * height
                painter.drawText(
                    QRectF(0, top, left - 8, height),
                    Qt.AlignmentFlag.AlignVCenter,
                    formatting.humanize(name),
                )
                painter.fillRect(
                    QRectF(left, top + height / 2, self.width() - left, 1), QColor(colours().border)
                )
            painter.setPen(Qt.PenStyle.NoPen)
            for run in (run for run in reversed(self._runs) if run.task in tasks):
                start = run.started_ms or run.created_ms
                length = now - start if run.state == "running" else run.runtime_ms
                middle = (tasks.index(run.task) + 0.5) * height
                painter.setBrush(colour_of(run.state))
                mark = QRectF(left + (start - first) * scale, middle - 4, max(8, length * scale), 8)
                painter.drawRoundedRect(mark, 4, 4)
