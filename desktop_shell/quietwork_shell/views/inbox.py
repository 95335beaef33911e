"""The Inbox view: the next question, and the tabs for candidates, findings and lessons."""

from functools import partial

from PySide6.QtWidgets import QTabWidget

from quietwork_proto import control_pb2 as pb
from quietwork_shell import formatting
from quietwork_shell.connection import Connection
from quietwork_shell.views.base import View
from quietwork_shell.views.candidates import Candidates
from quietwork_shell.views.findings import Findings
from quietwork_shell.views.lessons import Lessons
from quietwork_shell.widgets import button, column, label, panel, row

_ANSWERS = {"once": "Allow once", "always": "Always allow", "deny": "Deny"}


class Inbox(View):
    title = "Inbox"

    def __init__(self, connection: Connection) -> None:
        super().__init__(connection)
        self.subtitle.setText("No note changes until you accept.")
        self._question: pb.Question | None = None
        self.question_text, self._lapses = label(), label(role="muted")
        self.answers = {
            word: button(text, partial(self._answer, word)) for word, text in _ANSWERS.items()
        }
        self._card = panel(
            column(
                self.question_text, row(self._lapses, *self.answers.values(), grow=self._lapses)
            ),
            "notice",
        )
        self._card.hide()
        self.tabs = QTabWidget(documentMode=True)
        self.tabs.tabBar().setDrawBase(False)
        self.tabs.tabBar().setExpanding(False)
        self.candidates = Candidates(connection, partial(self._count, 0, "Candidates"))
        self.findings = Findings(connection, partial(self._count, 1, "Findings"), self.open_page)
        self.lessons = Lessons(connection, partial(self._count, 2, "Learned"))
        self.tabs.addTab(self.candidates, "Candidates")
        self.tabs.addTab(self.findings, "Findings")
        self.tabs.addTab(self.lessons, "Learned")
        self.candidates.setFocusProxy(self.candidates.table)
        self.findings.setFocusProxy(self.findings.table)
        self.tabs.currentChanged.connect(lambda: self.setFocusProxy(self.tabs.currentWidget()))
        self.arrange([], self._card, self.tabs, grow=self.tabs, focus=self.candidates)

    def refresh(self) -> None:
        self.candidates.refresh()
        self.findings.refresh()
        self.lessons.refresh()
        self.connection.call("ListQuestions", pb.ListQuestionsRequest(), self._show_questions)

    def health_changed(self, health: pb.Health) -> None:
        super().health_changed(health)
        busy = any(
            t.status in ("running", "queued") and t.name != "embedding" for t in health.tasks
        )
        self.candidates.set_empty_text(busy=busy)

    def _count(self, tab: int, name: str, count: int) -> None:
        self.tabs.setTabText(tab, f"{name}  {formatting.count_or_blank(count)}".strip())

    def _show_questions(self, reply: pb.ListQuestionsResponse) -> None:
        self._question = next(iter(reply.questions), None)
        self._card.setVisible(self._question is not None)
        if self._question is not None:
            more = f" {len(reply.questions) - 1} more after this one." * (len(reply.questions) > 1)
            self.question_text.setText(self._question.text)
            self._lapses.setText(
                f"It lapses {formatting.relative_time(self._question.lapses_ms)}.{more}"
            )

    def _answer(self, answer: str) -> None:
        if self._question is not None:
            self.connection.call(
                "AnswerQuestion", pb.AnswerQuestionRequest(id=self._question.id, answer=answer)
            )
