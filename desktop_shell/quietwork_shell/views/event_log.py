"""The Event log view: what happened to each page, and who did it."""

from PySide6.QtWidgets import QComboBox

from quietwork_proto import control_pb2 as pb
from quietwork_shell import formatting
from quietwork_shell.connection import Connection
from quietwork_shell.paged_table import Column, PagedTable, PageSource
from quietwork_shell.text_viewer import TextViewer
from quietwork_shell.views.base import View
from quietwork_shell.widgets import accessible, split

_SOURCES = {None: "Everything", "user": "Your saves", "autonomous_task": "The agent"}
_COLUMNS = (
    Column("When", lambda e: formatting.local_time(e.at_ms, "%d %b %H:%M"), 12),
    Column("Kind", lambda e: formatting.humanize(e.kind), 10, lambda e: e.kind),
    Column(
        "By",
        lambda e: (
            "You"
            if e.event_source == "user"
            else formatting.humanize(e.source_ref or e.event_source)
        ),
        21,
    ),
    Column("What", lambda e: f"{e.page}: {e.message}" if e.page else e.message),
)


class EventLog(View):
    title = "Event log"

    def __init__(self, connection: Connection) -> None:
        super().__init__(connection)
        self.subtitle.setText("What happened to which page, and at whose hand.")
        self.table, self._change = (
            PagedTable(connection, _COLUMNS, "Nothing has happened yet."),
            TextViewer(),
        )
        self._change.hide()
        self._source_filter = accessible("Whose entries", QComboBox())
        self._source_filter.addItems(list(_SOURCES.values()))
        self._source_filter.currentIndexChanged.connect(self.refresh)
        self.table.selection_updated.connect(self._show)
        self.table.activated.connect(lambda: self.open_page(self.table.current.page))
        both = split(self.table, self._change, (3, 1), down=True)
        self.arrange([self._source_filter], both, grow=both, focus=self.table)

    def refresh(self) -> None:
        request = pb.ListEventsRequest(
            event_source=list(_SOURCES)[self._source_filter.currentIndex()]
        )
        self.table.load(PageSource("ListEvents", request, "events"))

    def _show(self) -> None:
        event = self.table.current or pb.Event()
        lines = [f"-{line}" for line in event.before.splitlines()]
        lines += [f"+{line}" for line in event.after.splitlines()]
        self._change.setVisible(bool(lines))
        self._change.show_diff("\n".join(lines))
