"""One run: its progress, log, steps, children and attempts, live, and the means to steer it."""

from functools import partial

from PySide6.QtCore import Signal
from PySide6.QtWidgets import QLineEdit, QProgressBar, QTabWidget, QWidget

from quietwork_proto import control_pb2 as pb
from quietwork_shell import words
from quietwork_shell.connection import Connection
from quietwork_shell.views.run_list import RunList
from quietwork_shell.views.run_steps import RunSteps
from quietwork_shell.widgets import Reader, button, called, column, label, row

STEPS, CHILDREN, FIRST_SECTION = 2, 3, 4


class RunRecord(QWidget):
    moved = Signal(str)
    """It shows another run now, with this id."""

    def __init__(self, link: Connection) -> None:
        super().__init__()
        self._link, self._run = link, pb.Run()
        self._offset, self._reading, self._behind = 0, False, False
        # Counts what was shown, so that an answer that news has overtaken is dropped.
        self._shown, self._held_for = 0, ""
        self.heading, self.status = label(role="heading"), label(role="muted")
        self.bar = called("Progress", QProgressBar(textVisible=False, maximum=1000))
        self.steps = called("Steps", RunSteps(link))
        self.child_runs = called("Children", RunList(link, "Its children are no longer kept."))
        self.steps.child_opened.connect(self.open)
        self.child_runs.activated.connect(
            lambda at: self.open(self.child_runs.rows.items[at.row()].id)
        )
        self.log, self._attempts = Reader("This run has logged nothing."), Reader()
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
        self.cancel = button("Cancel run", partial(self._steer, "CancelRun"))
        self.retry = button("Retry", partial(self._steer, "RetryRun"))
        self.up = button("Open parent", lambda: self.open(self._run.parent))
        self.awaited = button("Open awaited run", lambda: self.open(self._run.awaiting))
        (words_of_it := column(self.heading, self.status)).setSpacing(2)
        (top := row(words_of_it, self.awaited, self.up, self.cancel, self.retry)).setStretch(0, 1)
        self.setLayout(column(top, self.bar, self._tabs, self.correction, grow=self._tabs))
        self.hide()
        link.runs_changed.connect(self._runs_changed)
        link.health_changed.connect(self._health_changed)

    def open(self, run_id: str) -> None:
        self._link.call("GetRun", pb.RunRequest(id=run_id), self.show_run)

    def refresh(self) -> None:
        """After a time in which changes were not heard."""
        self._read_run()
        self._list_children()

    def show_run(self, run: pb.Run) -> None:
        """A run that comes from a list or a call may have changed since, so it is read again."""
        self.show()
        self._show(run)
        self._read_run()

    def _read_run(self) -> None:
        def arrived(run: pb.Run) -> None:
            if shown == self._shown:
                self._show(run)

        if self._run.id:
            shown = self._shown = self._shown + 1
            self._link.call("GetRun", pb.RunRequest(id=self._run.id), arrived, lambda _: None)

    def _list_children(self) -> None:
        if self._run.children:
            self.child_runs.follow(pb.ListRunsRequest(parent=self._run.id, include_archived=True))

    def _runs_changed(self, runs: list[pb.Run]) -> None:
        for run in runs:
            if run.id == self._run.id and self.isVisible():
                self._show(run)
                if run.state == "queued":  # What holds it back may have changed since.
                    self._read_run()

    def _health_changed(self, health: pb.Health) -> None:
        """A condition or a rate limit changes what a run waits for, but not the run."""
        held_for = "".join(task.waits_for for task in health.tasks if task.name == self._run.task)
        if held_for != self._held_for and self.isVisible():
            self._read_run()
        self._held_for = held_for

    def _show(self, run: pb.Run) -> None:
        self._shown += 1
        if run == self._run:
            return
        before, self._run, live = self._run, run, not run.HasField("ended_ms")
        if run.id != before.id:
            self._offset = 0
            self.log.clear()
            self.child_runs.forget()
            self.moved.emit(run.id)
        if run.id != before.id or not before.children:
            self._list_children()
        if (run.id, run.sections) != (before.id, before.sections):
            self._make_section_tabs(run)
        self.steps.show_run(run)
        for place, name, count in (STEPS, "Steps", run.steps), (CHILDREN, "Children", run.children):
            self._tabs.setTabText(place, f"{name}  {count:,}")
            if not count and self._tabs.currentIndex() == place:
                self._tabs.setCurrentIndex(0)
            self._tabs.setTabVisible(place, bool(count))
        self.heading.setText(words.titled(run.title, run.task))
        self.status.setText(_status_of(run))
        done, total = run.progress.done, run.progress.total
        self.bar.setVisible(live and bool(total))
        self.bar.setValue(1000 * done // max(1, total, done))
        self.up.setVisible(bool(run.parent))
        self.awaited.setVisible(live and bool(run.awaiting))
        self.cancel.setEnabled(live)
        self.correction.setVisible(live)
        self.retry.setEnabled(run.state in ("failed", "timed_out", "cancelled"))
        lines = [f"{words.named(run.state)}, after {words.counted(run.attempts, 'attempt')}."]
        lines += [f"Attempt {f.attempt}, {words.moment(f.at_ms)}: {f.error}" for f in run.failures]
        lines += [f"Cause: {words.named(run.cause)}"] * bool(run.cause)
        lines += [f"Result: {run.result_json}"] * (run.result_json != "null")
        self._attempts.setPlainText("\n".join(lines))
        for place, name in enumerate(run.sections, FIRST_SECTION):
            request = pb.ReadRunSectionRequest(id=run.id, name=name)
            self._link.call("ReadRunSection", request, partial(self._show_section, run.id, place))
        self._read_log()

    def _make_section_tabs(self, run: pb.Run) -> None:
        while (page := self._tabs.widget(FIRST_SECTION)) is not None:
            self._tabs.removeTab(FIRST_SECTION)
            page.deleteLater()
        for name in run.sections:
            self._tabs.addTab(Reader(), words.named(name).replace("&", "&&"))

    def _show_section(self, run_id: str, place: int, reply: pb.Text) -> None:
        if run_id == self._run.id and isinstance(reader := self._tabs.widget(place), Reader):
            reader.setPlainText(reply.text)

    def _read_log(self) -> None:
        self._behind = self._reading
        if not self._reading:
            self._reading = True
            request = pb.ReadRunLogRequest(id=self._run.id, offset=self._offset, page_size=1000)
            done = partial(self._show_log, request)
            self._link.call("ReadRunLog", request, done, lambda _: done(pb.ReadRunLogResponse()))

    def _show_log(self, request: pb.ReadRunLogRequest, reply: pb.ReadRunLogResponse) -> None:
        self._reading = False
        if (request.id, request.offset) == (self._run.id, self._offset) and reply.entries:
            self._offset = reply.entries[-1].offset + 1
            lines = (f"{words.moment(e.at_ms, '%H:%M:%S')}  {e.text}" for e in reply.entries)
            self.log.appendPlainText("\n".join(lines))
        if self._behind or reply.next_page_token:
            self._read_log()

    def _steer(self, method: str) -> None:
        self._link.call(method, pb.RunRequest(id=self._run.id))

    def _correct(self) -> None:
        def answered(reply: pb.CorrectRunResponse) -> None:
            if reply.status == "queued":
                self.correction.clear()
            else:
                self._link.failed.emit("The run has finished, so the correction was not kept.")

        request = pb.CorrectRunRequest(id=self._run.id, text=self.correction.text())
        self._link.call("CorrectRun", request, answered)


def _status_of(run: pb.Run) -> str:
    parts, progress = [words.named(run.state)], run.progress
    if run.HasField("progress") and run.state != "completed":
        of = f"of {progress.total:,}" if progress.total else "done"
        parts += [f"{progress.done:,} {of}", " ".join(progress.message.split())]
    if run.waits_for:
        parts.append(f"Waiting for {'another run' if run.awaiting else run.waits_for}")
    return " · ".join(filter(None, parts))
