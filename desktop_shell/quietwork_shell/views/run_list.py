"""A table of runs, newest first, that is updated as they change while it is visible."""

from PySide6.QtGui import QShowEvent

from quietwork_proto import control_pb2 as pb
from quietwork_shell import formatting
from quietwork_shell.connection import Connection
from quietwork_shell.paged_table import PAGE_SIZE, Column, PagedTable, PageSource

# After this many new runs the list reloads, so that one left open for days does not keep growing.
MAX_STREAMED_ROWS = 1000

_COLUMNS = (
    Column("Title", lambda r: formatting.run_title(r.title, r.task)),
    Column(
        "State", lambda r: formatting.humanize(formatting.run_state(r)), 12, formatting.run_state
    ),
    Column("Runtime", lambda r: formatting.duration(r.runtime_ms) if r.runtime_ms else "", 8),
    Column("Tool calls", lambda r: formatting.count_or_blank(r.tool_calls), 9),
    Column("Messages", lambda r: formatting.count_or_blank(r.messages), 9),
    Column("Tokens", lambda r: formatting.count_or_blank(r.tokens), 8),
    Column("Created", lambda r: formatting.local_time(r.created_ms, "%d %b %H:%M:%S"), 14),
)


class RunList(PagedTable):
    def __init__(self, connection: Connection, empty: str) -> None:
        super().__init__(connection, _COLUMNS, empty)
        self._request: pb.ListRunsRequest | None = None
        # Changes wait here while a page is loading, since that page may be older than they are.
        self._pending_changes: dict[str, pb.Run] = {}
        self._added, self._is_stale, self.pinned = 0, False, ""
        connection.runs_changed.connect(self._runs_changed)
        self.loaded.connect(self._apply_changes)
        self.user_selected.connect(self._pin_selected)

    def follow(self, request: pb.ListRunsRequest) -> None:
        self._request, self._pending_changes, self._added = request, {}, 0
        self._is_stale = not self.isVisible()
        if not self._is_stale:
            self.load(PageSource("ListRuns", request, "runs"))

    def forget(self) -> None:
        self._request, self._pending_changes = None, {}
        self.unload()

    def pin(self, run_id: str) -> None:
        """Select that run whenever it is listed, and no other."""
        if run_id != self.pinned:
            self.pinned = run_id
            self.show_items(list(self.rows.items))

    def showEvent(self, event: QShowEvent) -> None:
        super().showEvent(event)
        if self._is_stale and self._request is not None:
            self.follow(self._request)

    def _pin_selected(self) -> None:
        self.pinned = self.current.id if self.current else ""

    def _runs_changed(self, runs: list[pb.Run]) -> None:
        if self._request is None or not self.isVisible():
            self._is_stale = True
            return
        parent = self._request.parent
        self._pending_changes |= {run.id: run for run in runs if not parent or run.parent == parent}
        if not self.is_loading:
            self._apply_changes()

    def _apply_changes(self) -> None:
        if self._request is None or not self._pending_changes:
            return
        changed, self._pending_changes, items = self._pending_changes, {}, self.rows.items
        kept = [changed.pop(run.id, run) for run in items]
        new = [r for r in changed.values() if not items or r.created_ms >= items[0].created_ms]
        self._added += len(new)
        if self._added > MAX_STREAMED_ROWS:
            self.show_items(new[::-1][:PAGE_SIZE])
            self.follow(self._request)
        else:
            self.show_items(new[::-1] + kept)
