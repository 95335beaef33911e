"""Each task's status, why it did or did not run, and the recent runs."""

from PySide6.QtCore import QTimer
from PySide6.QtGui import QHideEvent

from quietwork_proto import control_pb2 as pb
from quietwork_shell import words
from quietwork_shell.connection import Connection
from quietwork_shell.table import Column, Table
from quietwork_shell.views.timeline import Timeline
from quietwork_shell.views.view import View
from quietwork_shell.widgets import Reader, button, column, label, panel, split

_COLUMNS = (
    Column("Task", lambda t: words.named(t.name)),
    Column("Status", lambda t: words.named(t.status), 9, lambda t: t.status),
    Column("Queued", lambda t: words.number(t.queue_depth), 7),
    Column("Errors", lambda t: words.number(t.error_count), 6, lambda t: "error"),
    Column("Last run", lambda t: words.relative(t.last_run_ms), 11),
    Column("Next run", lambda t: words.relative(t.next_run_ms), 12),
    Column("Outcome", lambda t: words.named(t.last_outcome), 12, lambda t: t.last_outcome),
)


class Health(View):
    title = "Health"

    def __init__(self, link: Connection) -> None:
        super().__init__(link)
        self.table = Table(link, _COLUMNS, "Waiting for the runtime.", key="name")
        self.why, self._timeline, self._warnings = Reader(fixed=False), Timeline(), label()
        self._notice = panel(column(self._warnings), "notice")
        self._notice.hide()
        self.run_now = button("Run now", self._run_now)
        self.pause = button("Pause all", self._toggle_pause)
        self._asked = pb.TaskHealth()
        self._ticks = QTimer(self, interval=30_000)  # For "5 min ago", and only while on show.
        self._ticks.timeout.connect(self.refresh_if_shown)
        self.table.chosen.connect(self._explain)
        link.runs_changed.connect(self.refresh_if_shown)
        recent = panel(column(self._timeline), "card")
        below = split(
            panel(column(label("Why", "heading"), self.why)),
            panel(column(label("Recent runs", "heading"), recent, grow=recent)),
            (1, 1),
        )
        both = split(self.table, below, (6, 5), down=True)
        self.arrange([self.run_now, self.pause], self._notice, both, grow=both, focus=self.table)

    def refresh(self) -> None:
        self._ticks.start()
        self._asked = pb.TaskHealth()
        self.health_changed(self.link.health)
        request = pb.ListRunsRequest(page_size=200)
        self.link.call("ListRuns", request, lambda reply: self._timeline.show_runs(reply.runs))

    def hideEvent(self, event: QHideEvent) -> None:
        self._ticks.stop()

    def health_changed(self, health: pb.Health) -> None:
        if not self.isVisible():
            return
        state = "Paused" if health.paused else "Healthy" if health.healthy else "Needs attention"
        self.subtitle.setText(
            f"{state} · {words.counted(health.task_count, 'task')}, {health.active_count} running,"
            f" {words.counted(health.error_count, 'error')}"
        )
        self.pause.setText("Resume all" if health.paused else "Pause all")
        self._warnings.setText("\n".join(f"{w.message} {w.next_step}" for w in health.warnings))
        self._notice.setVisible(bool(health.warnings))
        self.table.show_items(health.tasks)

    def _run_now(self) -> None:
        self.link.call("Trigger", pb.TriggerRequest(task=self.table.current.name))

    def _toggle_pause(self) -> None:
        self.link.call("SetPaused", pb.SetPausedRequest(paused=not self.link.health.paused))

    def _explain(self) -> None:
        task = self.table.current
        self.run_now.setEnabled(task is not None and task.kind != "event")
        if task is not None and task != self._asked and self.link.is_open:
            self._asked = task
            self.link.call(
                "Why", pb.WhyRequest(task=task.name), self._show_why, self.why.setPlainText
            )

    def _show_why(self, why: pb.Explanation) -> None:
        upcoming = f" Next: {words.moment(why.next_slot_ms)}." * why.HasField("next_slot_ms")
        slots = [f"{words.moment(slot.at_ms, '%d %b %H:%M')}   {slot.text}" for slot in why.slots]
        self.why.setPlainText(
            "\n".join([f"{words.named(why.task)}: {why.summary}{upcoming}", "", *slots])
        )
