"""The Schedules view: each schedule and its next slots, with buttons to manage it."""

from PySide6.QtCore import Qt

from quietwork_proto import control_pb2 as pb
from quietwork_shell import formatting
from quietwork_shell.connection import Connection
from quietwork_shell.paged_table import Column, PagedTable, PageSource
from quietwork_shell.views.background_switch import BackgroundSwitch
from quietwork_shell.views.base import View
from quietwork_shell.views.schedule_form import ScheduleForm
from quietwork_shell.widgets import button, label, row


def _next_slot_text(schedule: pb.Schedule) -> str:
    if schedule.paused or not schedule.registered:
        return "Paused" if schedule.paused else "No such task"
    return (
        formatting.relative_time(schedule.next_slots_ms[0])
        if schedule.next_slots_ms
        else "Finished"
    )


_COLUMNS = (
    Column("Schedule", lambda s: formatting.humanize(s.title) if s.declared else s.title),
    Column("When", lambda s: s.description, 32),
    Column("Next", _next_slot_text, 12, lambda s: "paused" if s.paused else ""),
    Column("Runs", lambda s: formatting.count_or_blank(s.run_count), 6),
)


class Schedules(View):
    title = "Schedules"

    def __init__(self, connection: Connection) -> None:
        super().__init__(connection)
        self.subtitle.setText("Slots missed while asleep or closed become one run.")
        self.table = PagedTable(connection, _COLUMNS, "There are no schedules.")
        self.form: ScheduleForm | None = None
        self._slots = label(role="muted")
        self.pause, self._delete = (
            button("Pause", self._toggle_pause),
            button("Delete", lambda: self._call_on_selected("DeleteSchedule")),
        )
        self._edit = button("Edit…", lambda: self.open_form(self.table.current))
        self._run = button("Run now", lambda: self._call_on_selected("RunScheduleNow"))
        self.table.selection_updated.connect(self._show)
        self.table.activated.connect(lambda: self._edit.click())
        connection.runs_changed.connect(self.refresh_if_shown)
        tools = row(self._slots, self._run, self.pause, self._edit, self._delete, grow=self._slots)
        new = button("New schedule…", lambda: self.open_form(None), "primary")
        self.background = BackgroundSwitch(connection)
        self.arrange([new], self.background, self.table, tools, grow=self.table, focus=self.table)
        self._show()

    def refresh(self) -> None:
        self.table.load(PageSource("ListSchedules", pb.ListSchedulesRequest(), "schedules"))

    def open_form(self, schedule: pb.Schedule | None) -> None:
        self.form = ScheduleForm(self, self.connection, schedule)
        self.form.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
        self.form.accepted.connect(self.refresh)
        self.form.open()

    def _toggle_pause(self) -> None:
        self._call_on_selected("ResumeSchedule" if self.table.current.paused else "PauseSchedule")

    def _call_on_selected(self, method: str) -> None:
        self.connection.call(
            method, pb.ScheduleRequest(id=self.table.current.id), lambda _: self.refresh()
        )

    def _show(self) -> None:
        schedule = self.table.current
        for each in (self.pause, self._run):
            each.setEnabled(schedule is not None)
        for each in (self._edit, self._delete):
            each.setEnabled(schedule is not None and not schedule.declared)
        self.pause.setText("Resume" if schedule and schedule.paused else "Pause")
        slots = schedule.next_slots_ms if schedule else []
        self._slots.setText(
            "Next: " * bool(slots)
            + " · ".join(formatting.local_time(ms, "%a %d %b %H:%M") for ms in slots)
        )
