"""Each category's grant, cadence, model and sources, and the budget."""

from collections.abc import Sequence
from functools import partial

from PySide6.QtWidgets import QComboBox, QFrame, QLineEdit, QProgressBar, QScrollArea

from quietwork_proto import control_pb2 as pb
from quietwork_shell import words
from quietwork_shell.connection import Connection
from quietwork_shell.views.agent_forms import BudgetForm, ModelForm, SourceForm
from quietwork_shell.views.view import View
from quietwork_shell.widgets import Part, button, called, column, label, panel, row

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
        self._profiles: list[pb.ModelProfile] = []
        self._names = [""]
        self.model = called(f"Model of {name}", QComboBox())
        self.model.setFixedWidth(170)
        self.model.activated.connect(self._choose_model)
        self.add_source = button("Add a source…", self._ask_for_source)
        self._sources, self._source_list = column(), panel(column())
        about = column(label(words.named(name), "heading"), self._facts)
        about.setSpacing(3)
        top = row(
            about, label("Cadence", "muted", wrap=False), self.cadence, self.model, self.grant
        )
        top.setStretch(0, 1)
        self._sources.addWidget(self._source_list)
        layout = column(top, self._scope, self._sources, row(self.add_source, None), self.problem)
        layout.setSpacing(6)
        layout.setContentsMargins(14, 12, 14, 12)
        self.setProperty("role", "card")
        self.setLayout(layout)

    def show_category(self, category: pb.Category, profiles: Sequence[pb.ModelProfile]) -> None:
        if category.sources != self._shown.sources:
            self._show_sources(category.sources)
        self._shown, self._profiles = category, list(profiles)
        self._show_model()
        self.add_source.setVisible("fetch" in category.capabilities)
        facts = [f"Off: {category.note}" if not category.active else category.description]
        facts += [category.note] * bool(category.active and category.note)
        facts += [f"{words.counted(category.tokens_today, 'token')} today"] * bool(category.model)
        self._facts.setText(" · ".join(facts))
        self._scope.setText(category.scope_summary)
        self.grant.setCurrentIndex(list(_GRANTS).index(category.grant))
        if not self.cadence.isModified():
            self.cadence.setText(category.cadence)

    def _show_model(self) -> None:
        known = [profile.name for profile in self._profiles]
        names = list(dict.fromkeys(["", *known, self._shown.model]))
        if names != self._names or not self.model.count():
            self._names = names
            self.model.clear()
            self.model.addItems(["No model", *names[1:], "Set up a model…"])
        if not self.model.view().isVisible():
            self.model.setCurrentIndex(names.index(self._shown.model))

    def _show_sources(self, sources: Sequence[str]) -> None:
        rows = []
        for index, source in enumerate(sources):
            request = pb.RemoveSourceRequest(category=self._name, index=index, source=source)
            remove = partial(self._link.call, "RemoveSource", request, self._changed, self._refused)
            (name := label(source)).setMinimumWidth(200)
            rows.append(row(name, called(f"Remove {source}", button("Remove", remove)), grow=name))
        self._source_list.hide()
        self._source_list.deleteLater()
        self._source_list = panel(column(*rows))
        self._sources.addWidget(self._source_list)

    def _choose_model(self, place: int) -> None:
        if place < len(self._names):
            self._set_model(self._names[place])
            return
        self.model.setCurrentIndex(self._names.index(self._shown.model))
        self.model_form = ModelForm(
            self, self._link, self._profiles, self._shown.model, lambda p: self._set_model(p.name)
        )
        self.model_form.open()

    def _set_model(self, name: str) -> None:
        request = pb.SetModelRequest(category=self._name, model=name)
        self._link.call("SetModel", request, self._changed, self._refused)

    def _ask_for_source(self) -> None:
        self.source_form = SourceForm(self, self._link, self._name)
        self.source_form.open()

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
        self.show_category(category, self._profiles)

    def _refused(self, message: str) -> None:
        self.problem.setText(message)
        self.problem.show()
        self.grant.setCurrentIndex(list(_GRANTS).index(self._shown.grant))
        self._show_model()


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
        self.budget = button("Budget…", self._ask_for_budget)
        tools: list[Part] = [column(None, self._budget, self._spent), column(None, self.budget)]
        self.arrange(tools, scroll, grow=scroll, focus=scroll)

    def refresh(self) -> None:
        def list_categories(reply: pb.ListModelsResponse) -> None:
            show = partial(self._show, reply.models)
            self.link.call("ListCategories", pb.ListCategoriesRequest(), show)

        # A runtime of an earlier release lists no models.
        without = partial(list_categories, pb.ListModelsResponse())
        self.link.call("ListModels", pb.ListModelsRequest(), list_categories, lambda _: without())

    def _ask_for_budget(self) -> None:
        self.budget_form = BudgetForm(self, self.link)
        self.budget_form.open()

    def _show(self, profiles: Sequence[pb.ModelProfile], reply: pb.ListCategoriesResponse) -> None:
        budget = self.link.health.budget
        self._budget.setText(f"{budget.tokens_today:,} of {budget.tokens_per_day:,} tokens today")
        self._spent.setValue(min(1000, 1000 * budget.tokens_today // max(1, budget.tokens_per_day)))
        for name in self.cards.keys() - {category.name for category in reply.categories}:
            self.cards.pop(name).deleteLater()
        for place, category in enumerate(reply.categories):
            if category.name not in self.cards:
                self.cards[category.name] = Card(self.link, category.name)
                self._cards.insertWidget(place, self.cards[category.name])
            self.cards[category.name].show_category(category, profiles)
