"""The Runs view: the list of runs, and the details of the selected one."""

from PySide6.QtWidgets import QCheckBox

from quietwork_proto import control_pb2 as pb
from quietwork_shell.connection import Connection
from quietwork_shell.views.base import View
from quietwork_shell.views.run_detail import RunDetail
from quietwork_shell.views.run_list import RunList
from quietwork_shell.widgets import split


class Runs(View):
    title = "Runs"

    def __init__(self, connection: Connection) -> None:
        super().__init__(connection)
        self.subtitle.setText("Everything that has run, or is waiting to.")
        self.table, self.detail = RunList(connection, "Nothing has run yet."), RunDetail(connection)
        self.archived = QCheckBox("Show archived")
        self.archived.toggled.connect(self.refresh)
        # The pane keeps showing its run, even once newer runs have pushed that off the list.
        self.table.user_selected.connect(self._show_selected)
        self.table.selection_updated.connect(self._show_first)
        self.detail.run_changed.connect(self.table.pin)
        both = split(self.table, self.detail, (2, 3), down=True)
        self.arrange([self.archived], both, grow=both, focus=self.table)

    def refresh(self) -> None:
        self.table.follow(pb.ListRunsRequest(include_archived=self.archived.isChecked()))
        self.detail.refresh()

    def health_changed(self, health: pb.Health) -> None:
        """Nothing to reload: changes to runs arrive on their own stream."""

    def _show_selected(self) -> None:
        if (run := self.table.current) is not None:
            self.detail.show_run(run)

    def _show_first(self) -> None:
        if self.detail.isHidden() and self.table.rows.items:
            self.detail.show_run(self.table.rows.items[0])
