"""The base class of the views. A view has a heading, and loads data only while it is visible."""

from pathlib import Path

from PySide6.QtCore import QUrl
from PySide6.QtGui import QDesktopServices, QShowEvent
from PySide6.QtWidgets import QWidget

from quietwork_proto import control_pb2 as pb
from quietwork_shell.connection import Connection
from quietwork_shell.widgets import LayoutPart, column, label, row


class View(QWidget):
    title = ""

    def __init__(self, connection: Connection) -> None:
        super().__init__()
        self.connection, self.subtitle = connection, label(role="muted")
        self._revision = -1
        connection.opened.connect(self.refresh_if_shown)
        connection.health_changed.connect(self.health_changed)

    def arrange(
        self,
        tools: list[LayoutPart],
        *parts: LayoutPart,
        grow: QWidget | None = None,
        focus: QWidget | None = None,
    ) -> None:
        heading = column(label(self.title, "title"), self.subtitle)
        heading.setSpacing(2)
        (top := row(heading, *tools)).setStretch(0, 1)
        layout = column(top, *parts, grow=grow)
        layout.setSpacing(14)
        self.setLayout(layout)
        if focus is not None:
            self.setFocusProxy(focus)

    def refresh(self) -> None:
        raise NotImplementedError

    def refresh_if_shown(self) -> None:
        if self.isVisible() and self.connection.is_open:
            self.refresh()

    def health_changed(self, health: pb.Health) -> None:
        if health.revision != self._revision:
            self._revision = health.revision
            self.refresh_if_shown()

    def showEvent(self, event: QShowEvent) -> None:
        super().showEvent(event)
        self.refresh_if_shown()

    def open_page(self, page: str) -> None:
        """Open a note in the user's editor. Other files are refused, as they could be programs."""
        path = Path(self.connection.root, page).resolve()
        is_note = path.suffix.lower() in (".md", ".canvas") and path.is_relative_to(
            self.connection.root
        )
        if page and not (
            is_note and path.is_file() and QDesktopServices.openUrl(QUrl.fromLocalFile(path))
        ):
            self.connection.failed.emit(f"{page} cannot be opened from here.")
