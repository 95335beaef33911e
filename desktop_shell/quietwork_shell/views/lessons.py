"""The inbox's Learned tab: what the agent no longer proposes, with a button to undo that."""

from collections.abc import Callable

from PySide6.QtWidgets import QWidget

from quietwork_proto import control_pb2 as pb
from quietwork_shell.connection import Connection
from quietwork_shell.paged_table import Column
from quietwork_shell.widgets import button, column, label, row
from quietwork_shell.wrapping_table import WrappingTable

_EMPTY = "Nothing yet.\nAfter you reject a few of one kind, the agent stops offering that kind."


class Lessons(QWidget):
    def __init__(self, connection: Connection, on_count: Callable[[int], None]) -> None:
        super().__init__()
        self._connection, self._on_count = connection, on_count
        self.table = WrappingTable(connection, [Column("", lambda lesson: lesson.text)], _EMPTY)
        self.table.horizontalHeader().hide()
        self.table.setAccessibleName("What the agent has learned")
        self.forget = button("Offer these again", self._forget, "primary")
        self.forget.setEnabled(False)
        self.table.selection_updated.connect(
            lambda: self.forget.setEnabled(bool(self.table.selection))
        )
        note = label("What you rejected stays rejected.", "muted")
        self.setLayout(column(self.table, row(note, self.forget, grow=note), grow=self.table))
        self.setFocusProxy(self.table)

    def refresh(self) -> None:
        self._connection.call("ListLessons", pb.ListLessonsRequest(), self._show)

    def _show(self, reply: pb.ListLessonsResponse) -> None:
        self._on_count(len(reply.lessons))
        self.table.show_items(list(reply.lessons))

    def _forget(self) -> None:
        if lesson := self.table.current:
            self._connection.call("ForgetLesson", pb.ForgetLessonRequest(id=lesson.id))
