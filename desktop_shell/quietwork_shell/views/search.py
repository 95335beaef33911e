"""The Search view, which searches the notes as the user types."""

from functools import partial

from PySide6.QtCore import QTimer
from PySide6.QtWidgets import QLineEdit

from quietwork_proto import control_pb2 as pb
from quietwork_shell.connection import Connection
from quietwork_shell.paged_table import Column, PagedTable
from quietwork_shell.views.base import View
from quietwork_shell.widgets import shortcut

_HINT = "Find pages by their words, or by what they mean."
_COLUMNS = (
    Column("Page", lambda hit: hit.page.removesuffix(".md"), 28),
    Column("Passage", lambda hit: hit.snippet),
)


class Search(View):
    title = "Search"

    def __init__(self, connection: Connection) -> None:
        super().__init__(connection)
        self.subtitle.setText("It all happens on this computer.")
        self.query = QLineEdit(placeholderText="Search your notes", clearButtonEnabled=True)
        self.table = PagedTable(connection, _COLUMNS, _HINT, key="page")
        self.table.activated.connect(lambda: self.open_page(self.table.current.page))
        debounce = QTimer(self, singleShot=True, interval=200)
        debounce.timeout.connect(self.refresh_if_shown)
        self.query.textChanged.connect(lambda: debounce.start())
        self.query.returnPressed.connect(self.table.setFocus)
        shortcut(self.query, "Down", self.table.setFocus)
        self.arrange([], self.query, self.table, grow=self.table, focus=self.query)

    def refresh(self) -> None:
        text = self.query.text()
        if text.strip():
            self.connection.call(
                "Search", pb.SearchRequest(text=text, limit=50), partial(self._show, text)
            )
        else:
            self._show(text, pb.SearchResponse())

    def _show(self, text: str, reply: pb.SearchResponse) -> None:
        if text == self.query.text():
            self.subtitle.setText(reply.notice or "It all happens on this computer.")
            self.table.empty = "Nothing was found." if text.strip() else _HINT
            self.table.show_items(reply.hits)
