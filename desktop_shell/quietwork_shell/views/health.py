"""The Health view: each task's status, why it did or did not run, and the recent runs."""

from PySide6.QtCore import QTimer
from PySide6.QtGui import QHideEvent

from quietwork_proto import control_pb2 as pb
from quietwork_shell import formatting
from quietwork_shell.connection import Connection
from quietwork_shell.paged_table import Column, PagedTable
from quietwork_shell.text_viewer import TextViewer
from quietwork_shell.views.base import View
from quietwork_shell.views.timeline import Timeline
from quietwork_shell.widgets import LayoutPart, button, column, label, panel, split


def _status_of(task: pb.TaskHealth) -> str:
    if task.paused:
        return "pausing" if task.status == "running" else "paused"
    return "waiting" if task.waiting_runs and task.status == "idle" else task.status


_COLUMNS = (
    Column("Task", lambda t: formatting.humanize(t.name)),
    Column("Status", lambda t: formatting.humanize(_status_of(t)), 9, _status_of),
    Column("Queued", lambda t: formatting.count_or_blank(t.queue_depth), 7),
    Column("Errors", lambda t: formatting.count_or_blank(t.error_count), 6, lambda t: "error"),
    Column("Last run", lambda t: formatting.relative_time(t.last_run_ms), 11),
    Column("Next run", lambda t: formatting.relative_time(t.next_run_ms), 12),
    Column("Outcome", lambda t: formatting.humanize(t.last_outcome), 12, lambda t: t.last_outcome),
)


class Health(View):
    title = "Health"

    def __init__(self, connection: Connection) -> None:
        super().__init__(connection)
        self.table = PagedTable(connection, _COLUMNS, "Waiting for the runtime.", key="name")
        self.why, self._timeline, self._warnings = TextViewer(fixed=False), Timeline(), label()
        self._notice = panel(column(self._warnings), "notice")
        self._notice.hide()
        self.run_now = button("Run now", self._run_now)
        self.pause_task = button("Pause task", self._toggle_task_pause)
        self.pause = button("Pause all", self._toggle_pause)
        self._explained_task = pb.TaskHealth()
        # Keeps times such as "5 min ago" current. It runs only while the view is visible.
        self._refresh_timer = QTimer(self, interval=30_000)
        self._refresh_timer.timeout.connect(self.refresh_if_shown)
        self.table.selection_updated.connect(self._explain)
        connection.runs_changed.connect(self.refresh_if_shown)
        recent = panel(column(self._timeline), "card")
        below = split(
            panel(column(label("Why", "heading"), self.why)),
            panel(column(label("Recent runs", "heading"), recent, grow=recent)),
            (1, 1),
        )
        both = split(self.table, below, (6, 5), down=True)
        tools: list[LayoutPart] = [self.run_now, self.pause_task, self.pause]
        self.arrange(tools, self._notice, both, grow=both, focus=self.table)

    def refresh(self) -> None:
        self._refresh_timer.start()
        self._explained_task = pb.TaskHealth()
        self.health_changed(self.connection.health)
        request = pb.ListRunsRequest(page_size=200)
        self.connection.call(
            "ListRuns", request, lambda reply: self._timeline.show_runs(reply.runs)
        )

    def hideEvent(self, event: QHideEvent) -> None:
        self._refresh_timer.stop()

    def health_changed(self, health: pb.Health) -> None:
        if not self.isVisible():
            return
        state = "Paused" if health.paused else "Healthy" if health.healthy else "Needs attention"
        self.subtitle.setText(
            f"{state} · {formatting.plural(health.task_count, 'task')},"
            f" {health.active_count} running, {formatting.plural(health.error_count, 'error')}"
        )
        self.pause.setText("Resume all" if health.paused else "Pause all")
        self._warnings.setText("\n".join(f"{w.message} {w.next_step}" for w in health.warnings))
        self._notice.setVisible(bool(health.warnings))
        self.table.show_items(health.tasks)

    def _run_now(self) -> None:
        self.connection.call("Trigger", pb.TriggerRequest(task=self.table.current.name))

    def _toggle_pause(self) -> None:
        self.connection.call(
            "SetPaused", pb.SetPausedRequest(paused=not self.connection.health.paused)
        )

    def _toggle_task_pause(self) -> None:
        task = self.table.current
        self.connection.call(
            "SetPaused", pb.SetPausedRequest(paused=not task.paused, task=task.name)
        )

    def _explain(self) -> None:
        task = self.table.current
        self.run_now.setEnabled(task is not None and task.kind != "event")
        self.pause_task.setEnabled(task is not None)
        self.pause_task.setText("Resume task" if task and task.paused else "Pause task")
        if task is not None and task != self._explained_task and self.connection.is_open:
            self._explained_task = task
            self.connection.call(
                "Why", pb.WhyRequest(task=task.name), self._show_why, self.why.setPlainText
            )

    def _show_why(self, why: pb.Explanation) -> None:
        upcoming = f" Next: {formatting.local_time(why.next_slot_ms)}." * why.HasField(
            "next_slot_ms"
        )
        slots = [
            f"{formatting.local_time(slot.at_ms, '%d %b %H:%M')}   {slot.text}"
            for slot in why.slots
        ]
        self.why.setPlainText(
            "\n".join([f"{formatting.humanize(why.task)}: {why.summary}{upcoming}", "", *slots])
        )
