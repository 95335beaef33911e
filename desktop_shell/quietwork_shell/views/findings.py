"""The inbox's Findings tab: what the agent has noticed, grouped by kind."""

from collections.abc import Callable
from types import SimpleNamespace

from PySide6.QtWidgets import QWidget

from quietwork_proto import control_pb2 as pb
from quietwork_shell import formatting
from quietwork_shell.connection import Connection
from quietwork_shell.paged_table import Column, PagedTable, PageSource
from quietwork_shell.text_viewer import TextViewer
from quietwork_shell.widgets import button, column, panel, row, shortcut, split
from quietwork_shell.wrapping_table import WrappingTable


class Findings(QWidget):
    def __init__(
        self,
        connection: Connection,
        on_count: Callable[[int], None],
        open_page: Callable[[str], None],
    ) -> None:
        super().__init__()
        self._connection, self._on_count, self._open_page = connection, on_count, open_page
        kinds = [
            Column("Kind", lambda k: formatting.humanize(k.id)),
            Column("", lambda k: f"{k.count:,}", 5),
        ]
        self.kinds = PagedTable(connection, kinds, "")
        columns = [
            Column("Page", lambda f: f"{f.page}:{f.line}" if f.line else f.page, 30),
            Column("Finding", lambda f: f.message),
        ]
        self.table = WrappingTable(connection, columns, "The agent has noticed nothing amiss.")
        self._detail = TextViewer()
        self._buttons = [
            button("Dismiss  Del", self.dismiss),
            button("Open page  ↵", self._open, "primary"),
        ]
        self.kinds.selection_updated.connect(self._load_kind)
        self.table.selection_updated.connect(self._show)
        self.table.activated.connect(self._open)
        shortcut(self.table, "Del", self.dismiss)
        both = split(self.kinds, panel(column(self.table, self._detail, grow=self.table)), (1, 3))
        self.setLayout(column(both, row(None, *self._buttons), grow=both))
        self._show()

    def refresh(self) -> None:
        self._connection.call("ListFindings", pb.ListFindingsRequest(page_size=1), self._show_kinds)

    def dismiss(self) -> None:
        if finding := self.table.current:
            self._connection.call("DismissFinding", pb.DismissFindingRequest(id=finding.id))

    def _open(self) -> None:
        if finding := self.table.current:
            self._open_page(finding.page)

    def _show_kinds(self, reply: pb.ListFindingsResponse) -> None:
        self._on_count(sum(reply.counts.values()))
        self.kinds.setVisible(bool(reply.counts))
        self.kinds.show_items(
            [SimpleNamespace(id=k, count=n) for k, n in sorted(reply.counts.items())]
        )

    def _load_kind(self) -> None:
        request = pb.ListFindingsRequest(kind=self.kinds.current and self.kinds.current.id)
        self.table.load(PageSource("ListFindings", request, "findings"))

    def _show(self) -> None:
        finding = self.table.current
        for each in self._buttons:
            each.setEnabled(finding is not None)
        self._detail.setVisible(bool(finding and finding.detail))
        self._detail.show_diff(finding.detail if finding else "")
