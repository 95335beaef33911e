"""A table of runs, newest first, that keeps up with their changes while it is on show."""

from PySide6.QtGui import QShowEvent

from quietwork_proto import control_pb2 as pb
from quietwork_shell import words
from quietwork_shell.connection import Connection
from quietwork_shell.table import PAGE_SIZE, Column, Source, Table

# A list that is left open for days keeps no more than this, and loads the rest if it is scrolled.
MOST_ADDED_LIVE = 1000

_COLUMNS = (
    Column("Title", lambda r: words.titled(r.title, r.task)),
    Column("State", lambda r: words.named(r.state), 10, lambda r: r.state),
    Column("Runtime", lambda r: words.length(r.runtime_ms) if r.runtime_ms else "", 8),
    Column("Tool calls", lambda r: words.number(r.tool_calls), 9),
    Column("Messages", lambda r: words.number(r.messages), 9),
    Column("Tokens", lambda r: words.number(r.tokens), 8),
    Column("Created", lambda r: words.moment(r.created_ms, "%d %b %H:%M:%S"), 14),
)


class RunList(Table):
    def __init__(self, link: Connection, empty: str) -> None:
        super().__init__(link, _COLUMNS, empty)
        self._request: pb.ListRunsRequest | None = None
        # Changes wait here for a page that is on its way, since that may be older than they are.
        self._news: dict[str, pb.Run] = {}
        self._added, self._is_stale, self.pinned = 0, False, ""
        link.runs_changed.connect(self._runs_changed)
        self.loaded.connect(self._apply_news)
        self.picked.connect(self._pin_picked)

    def follow(self, request: pb.ListRunsRequest) -> None:
        self._request, self._news, self._added = request, {}, 0
        self._is_stale = not self.isVisible()
        if not self._is_stale:
            self.load(Source("ListRuns", request, "runs"))

    def forget(self) -> None:
        self._request, self._news = None, {}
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

    def _pin_picked(self) -> None:
        self.pinned = self.current.id if self.current else ""

    def _runs_changed(self, runs: list[pb.Run]) -> None:
        if self._request is None or not self.isVisible():
            self._is_stale = True
            return
        parent = self._request.parent
        self._news |= {run.id: run for run in runs if not parent or run.parent == parent}
        if not self.is_loading:
            self._apply_news()

    def _apply_news(self) -> None:
        if self._request is None or not self._news:
            return
        changed, self._news, items = self._news, {}, self.rows.items
        kept = [changed.pop(run.id, run) for run in items]
        new = [r for r in changed.values() if not items or r.created_ms >= items[0].created_ms]
        self._added += len(new)
        if self._added > MOST_ADDED_LIVE:
            self.show_items(new[::-1][:PAGE_SIZE])
            self.follow(self._request)
        else:
            self.show_items(new[::-1] + kept)
