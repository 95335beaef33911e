"""One run: its live log, its sections and its attempts, and the means to steer it."""

from functools import partial

from PySide6.QtWidgets import QLineEdit, QTabWidget, QWidget

from quietwork_proto import control_pb2 as pb
from quietwork_shell import words
from quietwork_shell.connection import Connection
from quietwork_shell.widgets import Reader, button, column, label, row


class RunRecord(QWidget):
    def __init__(self, link: Connection) -> None:
        super().__init__()
        self._link, self._run = link, pb.Run()
        self._offset, self._reading, self._behind = 0, False, False
        self._heading = label(role="heading")
        self.log, self._attempts = Reader("This run has logged nothing."), Reader()
        self.log.setMaximumBlockCount(10_000)
        self._tabs = QTabWidget(documentMode=True)
        self._tabs.tabBar().setDrawBase(False)
        self._tabs.tabBar().setExpanding(False)
        self._tabs.addTab(self.log, "Log")
        self._tabs.addTab(self._attempts, "Attempts")
        self.correction = QLineEdit(placeholderText="Send a correction to this run")
        self.correction.returnPressed.connect(self._correct)
        self.cancel = button("Cancel run", partial(self._steer, "CancelRun"))
        self.retry = button("Retry", partial(self._steer, "RetryRun"))
        top = row(self._heading, self.cancel, self.retry, grow=self._heading)
        self.setLayout(column(top, self._tabs, self.correction, grow=self._tabs))
        self.hide()

    def show_run(self, run: pb.Run | None) -> None:
        self.setVisible(run is not None)
        if run is None or run == self._run:
            return
        if run.id != self._run.id:
            self._offset = 0
            self.log.clear()
        if (run.id, run.sections) != (self._run.id, self._run.sections):
            self._make_section_tabs(run)
        self._run, live = run, not run.HasField("ended_ms")
        self._heading.setText(words.named(run.title) if run.title == run.task else run.title)
        self.cancel.setEnabled(live)
        self.correction.setVisible(live)
        self.retry.setEnabled(run.state in ("failed", "timed_out", "cancelled"))
        lines = [f"{words.named(run.state)}, after {words.counted(run.attempts, 'attempt')}."]
        lines += [f"Attempt {f.attempt}, {words.moment(f.at_ms)}: {f.error}" for f in run.failures]
        lines += [f"Cause: {words.named(run.cause)}"] * bool(run.cause)
        lines += [f"Result: {run.result_json}"] * (run.result_json != "null")
        self._attempts.setPlainText("\n".join(lines))
        for place, name in enumerate(run.sections, 2):
            request = pb.ReadRunSectionRequest(id=run.id, name=name)
            self._link.call("ReadRunSection", request, partial(self._show_section, run.id, place))
        self._read_log()

    def _make_section_tabs(self, run: pb.Run) -> None:
        while (page := self._tabs.widget(2)) is not None:
            self._tabs.removeTab(2)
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
