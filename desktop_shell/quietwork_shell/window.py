"""One workspace's main window: the sidebar, the views, the status line and the error banner."""

from functools import partial
from pathlib import Path

from PySide6.QtCore import Qt, Signal
from PySide6.QtGui import QCloseEvent
from PySide6.QtWidgets import QListWidget, QMainWindow, QProgressBar, QStackedWidget

from quietwork_proto import control_pb2 as pb
from quietwork_shell import formatting
from quietwork_shell.connection import Connection
from quietwork_shell.online_condition import OnlineCondition
from quietwork_shell.views.agent import Agent
from quietwork_shell.views.event_log import EventLog
from quietwork_shell.views.health import Health
from quietwork_shell.views.inbox import Inbox
from quietwork_shell.views.runs import Runs
from quietwork_shell.views.schedules import Schedules
from quietwork_shell.views.search import Search
from quietwork_shell.widgets import accessible, button, column, label, panel, row

# Every error about damaged state mentions this command, which is how the window recognizes one.
REPAIR_COMMAND = "`quietwork repair`"
DAMAGE_MESSAGE = (
    "What Quietwork has stored about this folder is damaged. Your notes are not affected."
    " A repair keeps the damaged file, and says what was lost."
)


class Window(QMainWindow):
    closed = Signal()
    inbox_grew = Signal(int)
    """The inbox has more items. The argument is the new count of candidates and questions."""

    def __init__(self, root: Path) -> None:
        super().__init__()
        self.setWindowTitle(f"{root.name} – Quietwork")
        self.resize(1120, 700)
        connection = self.connection = Connection(root, self)
        OnlineCondition(connection)
        self.inbox, self.health, self.agent = (
            Inbox(connection),
            Health(connection),
            Agent(connection),
        )
        self.runs, self.schedules = Runs(connection), Schedules(connection)
        self.search, self.log = Search(connection), EventLog(connection)
        self.views = (
            self.inbox,
            self.health,
            self.agent,
            self.runs,
            self.schedules,
            self.search,
            self.log,
        )
        self._revision, self._inbox_count = -1, 0

        self.sidebar, self._stack = accessible("Views", QListWidget()), QStackedWidget()
        self.sidebar.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.file_menu, menu = self.menuBar().addMenu("&File"), self.menuBar().addMenu("&View")
        for position, view in enumerate(self.views):
            self.sidebar.addItem(view.title)
            self._stack.addWidget(view)
            keys = "Ctrl+F" if view is self.search else f"Ctrl+{position + 1}"
            menu.addAction(view.title, keys, partial(self.show_view, position))
        self.sidebar.currentRowChanged.connect(self._stack.setCurrentIndex)
        self.status, self._progress = (
            label("Starting…", "muted"),
            QProgressBar(textVisible=False, maximum=0),
        )
        (name := label(root.name, "heading")).setContentsMargins(10, 4, 0, 4)
        (foot := column(self.status, self._progress)).setContentsMargins(10, 0, 10, 4)
        side = panel(column(name, self.sidebar, foot, grow=self.sidebar))
        side.setObjectName("sidebar")
        side.setContentsMargins(10, 16, 10, 12)
        side.setFixedWidth(190)

        self.message, self._dismiss = label(), button("", self._dismiss_or_retry)
        self.repair, self._repair_report = button("Repair", self._start_repair), ""
        self.banner = panel(
            row(self.message, self.repair, self._dismiss, grow=self.message), "notice"
        )
        self.banner.hide()
        (main := column(self.banner, self._stack, grow=self._stack)).setContentsMargins(
            14, 18, 24, 18
        )
        self.setCentralWidget(panel(row(side, main)))
        self.sidebar.ensurePolished()
        self.sidebar.doItemsLayout()  # Its rows were measured before the theme's padding applied.
        self.show_view(0)

        connection.opened.connect(self._opened)
        connection.lost.connect(self._lost)
        connection.failed.connect(self._failed)
        connection.repaired.connect(self._repaired)
        connection.health_changed.connect(self._health_changed)
        connection.open()

    def show_view(self, position: int) -> None:
        self.sidebar.setCurrentRow(position)
        self.views[position].setFocus()

    def closeEvent(self, event: QCloseEvent) -> None:
        self.connection.close()
        self.closed.emit()

    def _opened(self) -> None:
        self._revision = -1
        self.banner.hide()
        if self._repair_report:
            self._show_banner(self._repair_report, "Dismiss")
            self._repair_report = ""

    def _start_repair(self) -> None:
        self._show_banner("Repairing…", "")
        self.connection.repair()

    def _repaired(self, report: str) -> None:
        self._repair_report = report
        self._show_banner(report, "")

    def _lost(self, reason: str) -> None:
        self._show_banner(f"{self._repair_report} {reason} Trying again…".strip(), "Try now")
        self.status.setText("Not running")
        self._progress.hide()

    def _failed(self, message: str) -> None:
        if self.connection.is_open:
            self._show_banner(message, "Dismiss")

    def _show_banner(self, message: str, action: str) -> None:
        is_damage = REPAIR_COMMAND in message
        self.message.setText(DAMAGE_MESSAGE if is_damage and not self._repair_report else message)
        self.repair.setVisible(is_damage)
        self._dismiss.setText(action)
        self._dismiss.setVisible(bool(action) and not is_damage)
        self.banner.show()

    def _dismiss_or_retry(self) -> None:
        (self.banner.hide if self.connection.is_open else self.connection.retry)()

    def _health_changed(self, health: pb.Health) -> None:
        problems = [*(w.message for w in health.warnings), *(task.error for task in health.tasks)]
        if self.banner.isHidden() and any(REPAIR_COMMAND in problem for problem in problems):
            self._show_banner(REPAIR_COMMAND, "")
        running = [task for task in health.tasks if task.status == "running"]
        self._progress.setVisible(bool(running))
        if running:
            progress = running[0].progress
            count = f" {progress.done:,} of {progress.total:,}" * bool(progress.total)
            self.status.setText(formatting.humanize(running[0].name) + (count or "…"))
            self._progress.setMaximum(1000 * bool(progress.total))
            self._progress.setValue(1000 * progress.done // max(1, progress.total, progress.done))
        else:
            self.status.setText(
                "Paused" if health.paused else "All quiet" if health.healthy else "Needs attention"
            )
        self.sidebar.item(1).setText("Health" if health.healthy else "Health  ●")
        if health.revision != self._revision:
            self._revision = health.revision
            self.connection.call(
                "ListCandidates", pb.ListCandidatesRequest(page_size=1), self._count_questions
            )

    def _count_questions(self, candidates: pb.ListCandidatesResponse) -> None:
        def show(reply: pb.ListQuestionsResponse) -> None:
            before, self._inbox_count = self._inbox_count, candidates.pending + len(reply.questions)
            self.sidebar.item(0).setText(f"Inbox  {formatting.count_or_blank(self._inbox_count)}")
            if self._inbox_count > before:
                self.inbox_grew.emit(self._inbox_count)

        self.connection.call("ListQuestions", pb.ListQuestionsRequest(), show)
