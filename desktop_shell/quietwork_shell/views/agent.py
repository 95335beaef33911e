"""Each category's grant, cadence and use of its model."""

from PySide6.QtWidgets import QComboBox, QFrame, QLineEdit, QProgressBar, QScrollArea

from quietwork_proto import control_pb2 as pb
from quietwork_shell import words
from quietwork_shell.connection import Connection
from quietwork_shell.views.view import View
from quietwork_shell.widgets import called, column, label, panel, row

_GRANTS = {"granted": "Granted", "ask": "Ask first", "revoked": "Revoked"}


class Card(QFrame):
    def __init__(self, link: Connection, name: str) -> None:
        super().__init__()
        self._link, self._name, self._shown = link, name, pb.Category()
        self._scope, self._facts, self.problem = label(role="muted"), label(), label(role="bad")
        self.problem.hide()
        self.grant = called(f"Grant of {name}", QComboBox())
        self.grant.addItems(list(_GRANTS.values()))
        self.grant.activated.connect(self._set_grant)
        self.cadence = called(f"Cadence of {name}", QLineEdit())
        self.cadence.setToolTip("Such as 6h, or 0 9 * * MON")
        self.cadence.setFixedWidth(130)
        self.cadence.editingFinished.connect(self._set_cadence)
        about = column(label(words.named(name), "heading"), self._scope, self._facts, self.problem)
        about.setSpacing(3)
        layout = row(about, label("Cadence", "muted", wrap=False), self.cadence, self.grant)
        layout.setStretch(0, 1)
        layout.setContentsMargins(14, 12, 14, 12)
        self.setProperty("role", "card")
        self.setLayout(layout)

    def show_category(self, category: pb.Category) -> None:
        self._shown = category
        facts = [f"Off: {category.note}" if not category.active else category.description]
        facts += [category.note] * bool(category.active and category.note)
        facts += [f"Reads {source}" for source in category.sources]
        used = f"{category.model}: {words.counted(category.tokens_today, 'token')} today"
        self._facts.setText(" · ".join([*facts, used if category.model else "No model"]))
        self._scope.setText(category.scope_summary)
        self.grant.setCurrentIndex(list(_GRANTS).index(category.grant))
        if not self.cadence.isModified():
            self.cadence.setText(category.cadence)

    def _set_grant(self, place: int) -> None:
        request = pb.SetGrantRequest(category=self._name, grant=list(_GRANTS)[place])
        self._link.call("SetGrant", request, self._changed, self._refused)

    def _set_cadence(self) -> None:
        if self.cadence.text() == self._shown.cadence:
            self._changed(self._shown)
        else:
            request = pb.SetCadenceRequest(category=self._name, cadence=self.cadence.text())
            self._link.call("SetCadence", request, self._changed, self._refused)

    def _changed(self, category: pb.Category) -> None:
        self.problem.hide()
        self.cadence.setModified(False)
        self.show_category(category)

    def _refused(self, message: str) -> None:
        self.problem.setText(message)
        self.problem.show()
        self.grant.setCurrentIndex(list(_GRANTS).index(self._shown.grant))


class Agent(View):
    title = "Agent"

    def __init__(self, link: Connection) -> None:
        super().__init__(link)
        self.subtitle.setText("What it may do, and how often.")
        self.cards: dict[str, Card] = {}
        self._cards, self._budget = column(None), label(role="muted", wrap=False)
        self._spent = QProgressBar(textVisible=False, maximum=1000)
        scroll = QScrollArea(widgetResizable=True)
        scroll.setWidget(panel(self._cards))
        self.arrange([column(None, self._budget, self._spent)], scroll, grow=scroll, focus=scroll)

    def refresh(self) -> None:
        self.link.call("ListCategories", pb.ListCategoriesRequest(), self._show)

    def _show(self, reply: pb.ListCategoriesResponse) -> None:
        budget = self.link.health.budget
        self._budget.setText(f"{budget.tokens_today:,} of {budget.tokens_per_day:,} tokens today")
        self._spent.setValue(min(1000, 1000 * budget.tokens_today // max(1, budget.tokens_per_day)))
        for name in self.cards.keys() - {category.name for category in reply.categories}:
            self.cards.pop(name).deleteLater()
        for place, category in enumerate(reply.categories):
            if category.name not in self.cards:
                self.cards[category.name] = Card(self.link, category.name)
                self._cards.insertWidget(place, self.cards[category.name])
            self.cards[category.name].show_category(category)
