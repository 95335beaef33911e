"""The table of a run's steps. Every step has a row, but only visible rows are fetched."""

from PySide6.QtCore import QModelIndex, Signal
from PySide6.QtGui import QPaintEvent

from quietwork_proto import control_pb2 as pb
from quietwork_shell import formatting
from quietwork_shell.connection import Connection
from quietwork_shell.paged_table import PAGE_SIZE, Column, PagedTable

MAX_RESULT_LENGTH = 2000
_NOT_FETCHED = pb.Step()

_COLUMNS = (
    Column("No.", lambda s: formatting.count_or_blank(s.offset + 1) if s.kind else "", 7),
    Column("Kind", lambda s: formatting.humanize(s.kind), 8),
    Column("Name", lambda s: s.name, 24),
    Column(
        "Result",
        lambda s: s.result_json * (s.kind in ("step", "receive") and s.result_json != "null"),
    ),
    Column(
        "Stored", lambda s: formatting.local_time(s.at_ms, "%d %b %H:%M:%S") if s.kind else "", 14
    ),
)


class RunSteps(PagedTable):
    child_opened = Signal(str)

    def __init__(self, connection: Connection) -> None:
        super().__init__(connection, _COLUMNS, "", key="offset")
        self._run_id, self._sticks_to_bottom = "", False
        self.activated.connect(self._open)
        self.verticalScrollBar().valueChanged.connect(self._scrolled)
        self.verticalScrollBar().rangeChanged.connect(self._range_changed)

    def show_run(self, run: pb.Run) -> None:
        if run.id != self._run_id:
            self._run_id = run.id
            self.rows.replace([])
            self.scrollToTop()
            self._sticks_to_bottom = not run.HasField("ended_ms")
        self.rows.insert(count := len(self.rows.items), [_NOT_FETCHED] * (run.steps - count))

    def paintEvent(self, event: QPaintEvent) -> None:
        super().paintEvent(event)
        items, last = self.rows.items, self.rowAt(self.viewport().height() - 1)
        visible = range(max(0, self.rowAt(0)), len(items) if last < 0 else last + 1)
        first = next((row for row in visible if items[row] is _NOT_FETCHED), None)
        if first is not None and not self.is_loading:
            self._fetch_steps(first)

    def _fetch_steps(self, offset: int) -> None:
        def on_arrival(reply: pb.ListRunStepsResponse) -> None:
            self.is_loading = False
            for step in reply.steps if request.id == self._run_id else ():
                if step.offset < len(self.rows.items):
                    # A copy, since a part of the reply would keep the whole of it in memory.
                    self.rows.items[step.offset] = pb.Step(
                        **{
                            name: getattr(step, name)
                            for name in ("offset", "at_ms", "kind", "name")
                        },
                        result_json=step.result_json[:MAX_RESULT_LENGTH],
                    )
            if reply.steps or request.id != self._run_id:
                self.viewport().update()

        self.is_loading = True
        request = pb.ListRunStepsRequest(id=self._run_id, offset=offset, page_size=PAGE_SIZE)
        self._connection.call(
            "ListRunSteps", request, on_arrival, lambda _: on_arrival(pb.ListRunStepsResponse())
        )

    def _open(self, index: QModelIndex) -> None:
        if (step := self.rows.items[index.row()]).kind == "child":
            self.child_opened.emit(step.result_json.strip('"'))

    def _scrolled(self, value: int) -> None:
        self._sticks_to_bottom = value == self.verticalScrollBar().maximum()

    def _range_changed(self, _: int, end: int) -> None:
        if self._sticks_to_bottom:
            self.verticalScrollBar().setValue(end)
