"""The schedules, and their next slots."""

from PySide6.QtCore import Qt

from quietwork_proto import control_pb2 as pb
from quietwork_shell import words
from quietwork_shell.connection import Connection
from quietwork_shell.table import Column, Source, Table
from quietwork_shell.views.schedule_form import ScheduleForm
from quietwork_shell.views.view import View
from quietwork_shell.widgets import button, label, row


def _next(schedule: pb.Schedule) -> str:
    if schedule.paused or not schedule.registered:
        return "Paused" if schedule.paused else "No such task"
    return words.relative(schedule.next_slots_ms[0]) if schedule.next_slots_ms else "Finished"


_COLUMNS = (
    Column("Schedule", lambda s: words.named(s.title) if s.declared else s.title),
    Column("When", lambda s: s.description, 32),
    Column("Next", _next, 12, lambda s: "paused" if s.paused else ""),
    Column("Runs", lambda s: words.number(s.run_count), 6),
)


class Schedules(View):
    title = "Schedules"

    def __init__(self, link: Connection) -> None:
        super().__init__(link)
        self.subtitle.setText("Slots missed while asleep or closed become one run.")
        self.table = Table(link, _COLUMNS, "There are no schedules.")
        self.form: ScheduleForm | None = None
        self._slots = label(role="muted")
        self.pause, self._delete = (
            button("Pause", self._toggle),
            button("Delete", lambda: self._act("DeleteSchedule")),
        )
        self._edit = button("Edit…", lambda: self.open_form(self.table.current))
        self._run = button("Run now", lambda: self._act("RunScheduleNow"))
        self.table.chosen.connect(self._show)
        self.table.activated.connect(lambda: self._edit.click())
        link.runs_changed.connect(self.refresh_if_shown)
        tools = row(self._slots, self._run, self.pause, self._edit, self._delete, grow=self._slots)
        new = button("New schedule…", lambda: self.open_form(None), "primary")
        self.arrange([new], self.table, tools, grow=self.table, focus=self.table)
        self._show()

    def refresh(self) -> None:
        self.table.load(Source("ListSchedules", pb.ListSchedulesRequest(), "schedules"))

    def open_form(self, schedule: pb.Schedule | None) -> None:
        self.form = ScheduleForm(self, self.link, schedule)
        self.form.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
        self.form.accepted.connect(self.refresh)
        self.form.open()

    def _toggle(self) -> None:
        self._act("ResumeSchedule" if self.table.current.paused else "PauseSchedule")

    def _act(self, method: str) -> None:
        self.link.call(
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
            "Next: " * bool(slots) + " · ".join(words.moment(ms, "%a %d %b %H:%M") for ms in slots)
        )
