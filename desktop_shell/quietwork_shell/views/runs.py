"""The runs, newest first, and the record of the chosen one."""

from PySide6.QtWidgets import QCheckBox

from quietwork_proto import control_pb2 as pb
from quietwork_shell import words
from quietwork_shell.connection import Connection
from quietwork_shell.table import Column, Source, Table
from quietwork_shell.views.run_record import RunRecord
from quietwork_shell.views.view import View
from quietwork_shell.widgets import split

# A list that is left open for days keeps no more than this, and loads the rest if it is scrolled.
MOST_ADDED_LIVE = 1000

_COLUMNS = (
    Column("Title", lambda r: words.named(r.title) if r.title == r.task else r.title),
    Column("State", lambda r: words.named(r.state), 10, lambda r: r.state),
    Column("Runtime", lambda r: words.length(r.runtime_ms) if r.runtime_ms else "", 8),
    Column("Tool calls", lambda r: words.number(r.tool_calls), 9),
    Column("Messages", lambda r: words.number(r.messages), 9),
    Column("Tokens", lambda r: words.number(r.tokens), 8),
    Column("Created", lambda r: words.moment(r.created_ms, "%d %b %H:%M:%S"), 14),
)


class Runs(View):
    title = "Runs"

    def __init__(self, link: Connection) -> None:
        super().__init__(link)
        self.subtitle.setText("Everything that has run, or is waiting to.")
        self.table = Table(link, _COLUMNS, "Nothing has run yet.")
        self.record, self._added = RunRecord(link), 0
        self.archived = QCheckBox("Show archived")
        self.archived.toggled.connect(self.refresh)
        self.table.chosen.connect(lambda: self.record.show_run(self.table.current))
        link.runs_changed.connect(self._runs_changed)
        both = split(self.table, self.record, (1, 1), down=True)
        self.arrange([self.archived], both, grow=both, focus=self.table)

    def refresh(self) -> None:
        self._added = 0
        request = pb.ListRunsRequest(include_archived=self.archived.isChecked())
        self.table.load(Source("ListRuns", request, "runs"))

    def health_changed(self, health: pb.Health) -> None:
        """Runs have a stream of their own."""

    def _runs_changed(self, runs: list[pb.Run]) -> None:
        if not self.isVisible():
            return
        changed, items = {run.id: run for run in runs}, self.table.rows.items
        kept = [changed.pop(run.id, run) for run in items]
        new = [
            run for run in changed.values() if not items or run.created_ms >= items[0].created_ms
        ]
        self._added += len(new)
        if self._added > MOST_ADDED_LIVE:
            self.table.show_items([])
            self.refresh()
        else:
            self.table.show_items(new[::-1] + kept)
