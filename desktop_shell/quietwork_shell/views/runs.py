"""The runs, newest first, and the record of the chosen one."""

from PySide6.QtWidgets import QCheckBox

from quietwork_proto import control_pb2 as pb
from quietwork_shell.connection import Connection
from quietwork_shell.views.run_list import RunList
from quietwork_shell.views.run_record import RunRecord
from quietwork_shell.views.view import View
from quietwork_shell.widgets import split


class Runs(View):
    title = "Runs"

    def __init__(self, link: Connection) -> None:
        super().__init__(link)
        self.subtitle.setText("Everything that has run, or is waiting to.")
        self.table, self.record = RunList(link, "Nothing has run yet."), RunRecord(link)
        self.archived = QCheckBox("Show archived")
        self.archived.toggled.connect(self.refresh)
        # The record keeps to its run, even once that run's children have pushed it off the list.
        self.table.picked.connect(self._show_picked)
        self.table.chosen.connect(self._show_first)
        self.record.moved.connect(self.table.pin)
        both = split(self.table, self.record, (2, 3), down=True)
        self.arrange([self.archived], both, grow=both, focus=self.table)

    def refresh(self) -> None:
        self.table.follow(pb.ListRunsRequest(include_archived=self.archived.isChecked()))
        self.record.refresh()

    def health_changed(self, health: pb.Health) -> None:
        """Runs have a stream of their own."""

    def _show_picked(self) -> None:
        if (run := self.table.current) is not None:
            self.record.show_run(run)

    def _show_first(self) -> None:
        if self.record.isHidden() and self.table.rows.items:
            self.record.show_run(self.table.rows.items[0])
