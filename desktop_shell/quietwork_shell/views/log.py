"""The event log."""

from PySide6.QtWidgets import QComboBox

from quietwork_proto import control_pb2 as pb
from quietwork_shell import words
from quietwork_shell.connection import Connection
from quietwork_shell.table import Column, Source, Table
from quietwork_shell.views.view import View
from quietwork_shell.widgets import Reader, called, split

_SOURCES = {None: "Everything", "user": "Your saves", "autonomous_task": "The agent"}
_COLUMNS = (
    Column("When", lambda e: words.moment(e.at_ms, "%d %b %H:%M"), 12),
    Column("Kind", lambda e: words.named(e.kind), 10, lambda e: e.kind),
    Column(
        "By",
        lambda e: (
            "You" if e.event_source == "user" else words.named(e.source_ref or e.event_source)
        ),
        21,
    ),
    Column("What", lambda e: f"{e.page}: {e.message}" if e.page else e.message),
)


class Log(View):
    title = "Event log"

    def __init__(self, link: Connection) -> None:
        super().__init__(link)
        self.subtitle.setText("What happened to which page, and at whose hand.")
        self.table, self._change = Table(link, _COLUMNS, "Nothing has happened yet."), Reader()
        self._change.hide()
        self._whose = called("Whose entries", QComboBox())
        self._whose.addItems(list(_SOURCES.values()))
        self._whose.currentIndexChanged.connect(self.refresh)
        self.table.chosen.connect(self._show)
        self.table.activated.connect(lambda: self.open_page(self.table.current.page))
        both = split(self.table, self._change, (3, 1), down=True)
        self.arrange([self._whose], both, grow=both, focus=self.table)

    def refresh(self) -> None:
        request = pb.ListEventsRequest(event_source=list(_SOURCES)[self._whose.currentIndex()])
        self.table.load(Source("ListEvents", request, "events"))

    def _show(self) -> None:
        event = self.table.current or pb.Event()
        lines = [f"-{line}" for line in event.before.splitlines()]
        lines += [f"+{line}" for line in event.after.splitlines()]
        self._change.setVisible(bool(lines))
        self._change.show_diff("\n".join(lines))
