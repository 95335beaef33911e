"""The pane for one run: its progress, log, steps and children, and the buttons that act on it."""

from functools import partial

from PySide6.QtCore import Signal
from PySide6.QtWidgets import QLineEdit, QProgressBar, QTabWidget, QWidget

from quietwork_proto import control_pb2 as pb
from quietwork_shell import formatting
from quietwork_shell.connection import Connection
from quietwork_shell.text_viewer import TextViewer
from quietwork_shell.views.run_list import RunList
from quietwork_shell.views.run_steps import RunSteps
from quietwork_shell.widgets import accessible, button, column, label, row

STEPS_TAB, CHILDREN_TAB, FIRST_SECTION_TAB = 2, 3, 4
_RETRIABLE = ("failed", "timed_out", "cancelled", "incompatible")


class RunDetail(QWidget):
    run_changed = Signal(str)
    """The pane now shows the run with this id."""

    def __init__(self, connection: Connection) -> None:
        super().__init__()
        self._connection, self._run = connection, pb.Run()
        self._log_offset, self._reading_log, self._read_log_again = 0, False, False
        # Increases at each update, so that a reply older than a streamed change is dropped.
        self._generation, self._task_waits_for = 0, ""
        self.heading, self.status = label(role="heading"), label(role="muted")
        self.bar = accessible("Progress", QProgressBar(textVisible=False, maximum=1000))
        self.steps = accessible("Steps", RunSteps(connection))
        self.child_runs = accessible(
            "Children", RunList(connection, "Its children are no longer kept.")
        )
        self.steps.child_opened.connect(self.open)
        self.child_runs.activated.connect(
            lambda at: self.open(self.child_runs.rows.items[at.row()].id)
        )
        self.log, self._attempts = TextViewer("This run has logged nothing."), TextViewer()
        self.log.setMaximumBlockCount(10_000)
        self._tabs = QTabWidget(documentMode=True)
        self._tabs.tabBar().setDrawBase(False)
        self._tabs.tabBar().setExpanding(False)
        self._tabs.addTab(self.log, "Log")
        self._tabs.addTab(self._attempts, "Attempts")
        self._tabs.addTab(self.steps, "")
        self._tabs.addTab(self.child_runs, "")
        self.correction = QLineEdit(placeholderText="Send a correction to this run")
        self.correction.returnPressed.connect(self._correct)
        self.cancel = button("Cancel run", partial(self._call_on_run, "CancelRun"))
        self.pause = button("Pause", self._toggle_pause)
        self.retry = button("Retry", partial(self._call_on_run, "RetryRun"))
        self.up = button("Open parent", lambda: self.open(self._run.parent))
        self.awaited = button("Open awaited run", lambda: self.open(self._run.awaiting))
        (titles := column(self.heading, self.status)).setSpacing(2)
        top = row(titles, self.awaited, self.up, self.pause, self.cancel, self.retry)
        top.setStretch(0, 1)
        self.setLayout(column(top, self.bar, self._tabs, self.correction, grow=self._tabs))
        self.hide()
        connection.runs_changed.connect(self._runs_changed)
        connection.health_changed.connect(self._health_changed)

    def open(self, run_id: str) -> None:
        self._connection.call("GetRun", pb.RunRequest(id=run_id), self.show_run)

    def refresh(self) -> None:
        """Reload the run, since changes are missed while the pane is hidden or disconnected."""
        self._read_run()
        self._list_children()

    def show_run(self, run: pb.Run) -> None:
        """A run that comes from a list or a call may have changed since, so it is read again."""
        self.show()
        self._show(run)
        self._read_run()

    def _read_run(self) -> None:
        def on_arrival(run: pb.Run) -> None:
            if generation == self._generation:
                self._show(run)

        if self._run.id:
            generation = self._generation = self._generation + 1
            self._connection.call(
                "GetRun", pb.RunRequest(id=self._run.id), on_arrival, lambda _: None
            )

    def _list_children(self) -> None:
        if self._run.children:
            self.child_runs.follow(pb.ListRunsRequest(parent=self._run.id, include_archived=True))

    def _runs_changed(self, runs: list[pb.Run]) -> None:
        for run in runs:
            if run.id == self._run.id and self.isVisible():
                self._show(run)
                if run.state == "queued":  # What it waits for may have changed since.
                    self._read_run()

    def _health_changed(self, health: pb.Health) -> None:
        """A pause, condition or rate limit changes what a run waits for, with no run update."""
        waits_for = "".join(task.waits_for for task in health.tasks if task.name == self._run.task)
        if waits_for != self._task_waits_for and self.isVisible():
            self._read_run()
        self._task_waits_for = waits_for

    def _show(self, run: pb.Run) -> None:
        self._generation += 1
        if run == self._run:
            return
        before, self._run, unfinished = self._run, run, not run.HasField("ended_ms")
        if run.id != before.id:
            self._log_offset = 0
            self.log.clear()
            self.child_runs.forget()
            self.run_changed.emit(run.id)
        if run.id != before.id or not before.children:
            self._list_children()
        if (run.id, run.sections) != (before.id, before.sections):
            self._make_section_tabs(run)
        self.steps.show_run(run)
        for position, name, count in (
            (STEPS_TAB, "Steps", run.steps),
            (CHILDREN_TAB, "Children", run.children),
        ):
            self._tabs.setTabText(position, f"{name}  {count:,}")
            if not count and self._tabs.currentIndex() == position:
                self._tabs.setCurrentIndex(0)
            self._tabs.setTabVisible(position, bool(count))
        self.heading.setText(formatting.run_title(run.title, run.task))
        self.status.setText(_status_of(run))
        done, total = run.progress.done, run.progress.total
        self.bar.setVisible(unfinished and bool(total))
        self.bar.setValue(1000 * done // max(1, total, done))
        self.up.setVisible(bool(run.parent))
        self.awaited.setVisible(unfinished and bool(run.awaiting))
        self.pause.setText("Resume" if unfinished and run.paused else "Pause")
        self.pause.setEnabled(unfinished)
        self.cancel.setEnabled(unfinished)
        self.correction.setVisible(unfinished)
        self.retry.setEnabled(formatting.run_state(run) in _RETRIABLE)
        lines = [
            f"{formatting.humanize(run.state)}, after {formatting.plural(run.attempts, 'attempt')}."
        ]
        lines += [
            f"Attempt {f.attempt}, {formatting.local_time(f.at_ms)}: {f.error}"
            for f in run.failures
        ]
        lines += [f"Cause: {formatting.humanize(run.cause)}"] * bool(run.cause)
        lines += [f"Result: {run.result_json}"] * (run.result_json != "null")
        self._attempts.setPlainText("\n".join(lines))
        for position, name in enumerate(run.sections, FIRST_SECTION_TAB):
            request = pb.ReadRunSectionRequest(id=run.id, name=name)
            self._connection.call(
                "ReadRunSection", request, partial(self._show_section, run.id, position)
            )
        self._read_log()

    def _make_section_tabs(self, run: pb.Run) -> None:
        while (page := self._tabs.widget(FIRST_SECTION_TAB)) is not None:
            self._tabs.removeTab(FIRST_SECTION_TAB)
            page.deleteLater()
        for name in run.sections:
            self._tabs.addTab(TextViewer(), formatting.humanize(name).replace("&", "&&"))

    def _show_section(self, run_id: str, position: int, reply: pb.Text) -> None:
        if run_id == self._run.id and isinstance(viewer := self._tabs.widget(position), TextViewer):
            viewer.setPlainText(reply.text)

    def _read_log(self) -> None:
        self._read_log_again = self._reading_log
        if not self._reading_log:
            self._reading_log = True
            request = pb.ReadRunLogRequest(id=self._run.id, offset=self._log_offset, page_size=1000)
            done = partial(self._show_log, request)
            self._connection.call(
                "ReadRunLog", request, done, lambda _: done(pb.ReadRunLogResponse())
            )

    def _show_log(self, request: pb.ReadRunLogRequest, reply: pb.ReadRunLogResponse) -> None:
        self._reading_log = False
        if (request.id, request.offset) == (self._run.id, self._log_offset) and reply.entries:
            self._log_offset = reply.entries[-1].offset + 1
            lines = (
                f"{formatting.local_time(e.at_ms, '%H:%M:%S')}  {e.text}" for e in reply.entries
            )
            self.log.appendPlainText("\n".join(lines))
        if self._read_log_again or reply.next_page_token:
            self._read_log()

    def _call_on_run(self, method: str) -> None:
        self._connection.call(method, pb.RunRequest(id=self._run.id))

    def _toggle_pause(self) -> None:
        self._call_on_run("ResumeRun" if self._run.paused else "PauseRun")

    def _correct(self) -> None:
        def answered(reply: pb.CorrectRunResponse) -> None:
            if reply.status == "queued":
                self.correction.clear()
            else:
                self._connection.failed.emit(
                    "The run has finished, so the correction was not kept."
                )

        request = pb.CorrectRunRequest(id=self._run.id, text=self.correction.text())
        self._connection.call("CorrectRun", request, answered)


def _status_of(run: pb.Run) -> str:
    state = formatting.run_state(run)
    is_said_below = state == "waiting" and run.waits_for
    parts, progress = ["" if is_said_below else formatting.humanize(state)], run.progress
    if run.HasField("progress") and run.state != "completed":
        of = f"of {progress.total:,}" if progress.total else "done"
        parts += [f"{progress.done:,} {of}", " ".join(progress.message.split())]
    if state == "incompatible":
        parts.append(run.error.removeprefix("Incompatible: "))
    elif run.waits_for and state != "paused":
        parts.append(f"Waiting for {'another run' if run.awaiting else run.waits_for}")
    if run.unread_messages:
        parts.append(formatting.plural(run.unread_messages, "unread message"))
    return " · ".join(filter(None, parts))
