"""One workspace's window: the sidebar, the views, and word of what the runtime is doing."""

from functools import partial
from pathlib import Path

from PySide6.QtCore import Qt, Signal
from PySide6.QtGui import QCloseEvent
from PySide6.QtWidgets import QListWidget, QMainWindow, QProgressBar, QStackedWidget

from quietwork_proto import control_pb2 as pb
from quietwork_shell import words
from quietwork_shell.connection import Connection
from quietwork_shell.network import Online
from quietwork_shell.views.agent import Agent
from quietwork_shell.views.health import Health
from quietwork_shell.views.inbox import Inbox
from quietwork_shell.views.log import Log
from quietwork_shell.views.runs import Runs
from quietwork_shell.views.schedules import Schedules
from quietwork_shell.views.search import Search
from quietwork_shell.widgets import button, called, column, label, panel, row

# Every message about damage names it.
REPAIR = "`quietwork repair`"
DAMAGED = (
    "What Quietwork has stored about this folder is damaged. Your notes are not affected."
    " A repair keeps the damaged file, and says what was lost."
)


class Window(QMainWindow):
    closed = Signal()
    waiting_grew = Signal(int)
    """With how many candidates and questions there now are."""

    def __init__(self, root: Path) -> None:
        super().__init__()
        self.setWindowTitle(f"{root.name} – Quietwork")
        self.resize(1120, 700)
        link = self.link = Connection(root, self)
        Online(link)
        self.inbox, self.health, self.agent = Inbox(link), Health(link), Agent(link)
        self.runs, self.schedules = Runs(link), Schedules(link)
        self.search, self.log = Search(link), Log(link)
        self.views = (
            self.inbox,
            self.health,
            self.agent,
            self.runs,
            self.schedules,
            self.search,
            self.log,
        )
        self._revision, self._waiting = -1, 0

        self.sidebar, self._stack = called("Views", QListWidget()), QStackedWidget()
        self.sidebar.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.file_menu, menu = self.menuBar().addMenu("&File"), self.menuBar().addMenu("&View")
        for place, view in enumerate(self.views):
            self.sidebar.addItem(view.title)
            self._stack.addWidget(view)
            keys = "Ctrl+F" if view is self.search else f"Ctrl+{place + 1}"
            menu.addAction(view.title, keys, partial(self.go_to, place))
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
        self.repair, self._report = button("Repair", self._start_repair), ""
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
        self.go_to(0)

        link.opened.connect(self._opened)
        link.lost.connect(self._lost)
        link.failed.connect(self._failed)
        link.repaired.connect(self._repaired)
        link.health_changed.connect(self._health_changed)
        link.open()

    def go_to(self, place: int) -> None:
        self.sidebar.setCurrentRow(place)
        self.views[place].setFocus()

    def closeEvent(self, event: QCloseEvent) -> None:
        self.link.close()
        self.closed.emit()

    def _opened(self) -> None:
        self._revision = -1
        self.banner.hide()
        if self._report:
            self._say(self._report, "Dismiss")
            self._report = ""

    def _start_repair(self) -> None:
        self._say("Repairing…", "")
        self.link.repair()

    def _repaired(self, report: str) -> None:
        self._report = report
        self._say(report, "")

    def _lost(self, reason: str) -> None:
        self._say(f"{self._report} {reason} Trying again…".strip(), "Try now")
        self.status.setText("Not running")
        self._progress.hide()

    def _failed(self, message: str) -> None:
        if self.link.is_open:
            self._say(message, "Dismiss")

    def _say(self, message: str, action: str) -> None:
        is_damage = REPAIR in message
        self.message.setText(DAMAGED if is_damage and not self._report else message)
        self.repair.setVisible(is_damage)
        self._dismiss.setText(action)
        self._dismiss.setVisible(bool(action) and not is_damage)
        self.banner.show()

    def _dismiss_or_retry(self) -> None:
        (self.banner.hide if self.link.is_open else self.link.retry)()

    def _health_changed(self, health: pb.Health) -> None:
        troubles = [*(w.message for w in health.warnings), *(task.error for task in health.tasks)]
        if self.banner.isHidden() and any(REPAIR in trouble for trouble in troubles):
            self._say(REPAIR, "")
        running = [task for task in health.tasks if task.status == "running"]
        self._progress.setVisible(bool(running))
        if running:
            progress = running[0].progress
            count = f" {progress.done:,} of {progress.total:,}" * bool(progress.total)
            self.status.setText(words.named(running[0].name) + (count or "…"))
            self._progress.setMaximum(1000 * bool(progress.total))
            self._progress.setValue(1000 * progress.done // max(1, progress.total, progress.done))
        else:
            self.status.setText(
                "Paused" if health.paused else "All quiet" if health.healthy else "Needs attention"
            )
        self.sidebar.item(1).setText("Health" if health.healthy else "Health  ●")
        if health.revision != self._revision:
            self._revision = health.revision
            self.link.call(
                "ListCandidates", pb.ListCandidatesRequest(page_size=1), self._count_questions
            )

    def _count_questions(self, candidates: pb.ListCandidatesResponse) -> None:
        def show(reply: pb.ListQuestionsResponse) -> None:
            before, self._waiting = self._waiting, candidates.pending + len(reply.questions)
            self.sidebar.item(0).setText(f"Inbox  {words.number(self._waiting)}")
            if self._waiting > before:
                self.waiting_grew.emit(self._waiting)

        self.link.call("ListQuestions", pb.ListQuestionsRequest(), show)
