"""The card in the Agent view that edits one category's grant, cadence, model and sources."""

from collections.abc import Sequence
from functools import partial

from PySide6.QtWidgets import QComboBox, QFrame, QLineEdit

from quietwork_proto import control_pb2 as pb
from quietwork_shell import formatting
from quietwork_shell.connection import Connection
from quietwork_shell.views.agent_forms import ModelForm, SourceForm
from quietwork_shell.widgets import accessible, button, column, label, panel, row

_GRANTS = {"granted": "Granted", "ask": "Ask first", "revoked": "Revoked"}


class CategoryCard(QFrame):
    def __init__(self, connection: Connection, name: str) -> None:
        super().__init__()
        self._connection, self._name, self._shown = connection, name, pb.Category()
        self._scope, self._facts, self.error_label = label(role="muted"), label(), label(role="bad")
        self.error_label.hide()
        self.grant = accessible(f"Grant of {name}", QComboBox())
        self.grant.addItems(list(_GRANTS.values()))
        self.grant.activated.connect(self._set_grant)
        self.cadence = accessible(f"Cadence of {name}", QLineEdit())
        self.cadence.setToolTip("Such as 6h, or 0 9 * * MON")
        self.cadence.setFixedWidth(130)
        self.cadence.editingFinished.connect(self._set_cadence)
        self._profiles: list[pb.ModelProfile] = []
        self._names = [""]
        self.model = accessible(f"Model of {name}", QComboBox())
        self.model.setFixedWidth(170)
        self.model.activated.connect(self._choose_model)
        self.add_source = button("Add a source…", self._ask_for_source)
        self._sources, self._source_list = column(), panel(column())
        about = column(label(formatting.humanize(name), "heading"), self._facts)
        about.setSpacing(3)
        top = row(
            about, label("Cadence", "muted", wrap=False), self.cadence, self.model, self.grant
        )
        top.setStretch(0, 1)
        self._sources.addWidget(self._source_list)
        layout = column(
            top, self._scope, self._sources, row(self.add_source, None), self.error_label
        )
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
        facts += [f"{formatting.plural(category.tokens_today, 'token')} today"] * bool(
            category.model
        )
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
            remove = partial(
                self._connection.call, "RemoveSource", request, self._changed, self._show_error
            )
            (name := label(source)).setMinimumWidth(200)
            rows.append(
                row(name, accessible(f"Remove {source}", button("Remove", remove)), grow=name)
            )
        self._source_list.hide()
        self._source_list.deleteLater()
        self._source_list = panel(column(*rows))
        self._sources.addWidget(self._source_list)

    def _choose_model(self, position: int) -> None:
        if position < len(self._names):
            self._set_model(self._names[position])
            return
        self.model.setCurrentIndex(self._names.index(self._shown.model))
        self.model_form = ModelForm(
            self,
            self._connection,
            self._profiles,
            self._shown.model,
            lambda p: self._set_model(p.name),
        )
        self.model_form.open()

    def _set_model(self, name: str) -> None:
        request = pb.SetModelRequest(category=self._name, model=name)
        self._connection.call("SetModel", request, self._changed, self._show_error)

    def _ask_for_source(self) -> None:
        self.source_form = SourceForm(self, self._connection, self._name)
        self.source_form.open()

    def _set_grant(self, position: int) -> None:
        request = pb.SetGrantRequest(category=self._name, grant=list(_GRANTS)[position])
        self._connection.call("SetGrant", request, self._changed, self._show_error)

    def _set_cadence(self) -> None:
        if self.cadence.text() == self._shown.cadence:
            self._changed(self._shown)
        else:
            request = pb.SetCadenceRequest(category=self._name, cadence=self.cadence.text())
            self._connection.call("SetCadence", request, self._changed, self._show_error)

    def _changed(self, category: pb.Category) -> None:
        self.error_label.hide()
        self.cadence.setModified(False)
        self.show_category(category, self._profiles)

    def _show_error(self, message: str) -> None:
        self.error_label.setText(message)
        self.error_label.show()
        self.grant.setCurrentIndex(list(_GRANTS).index(self._shown.grant))
        self._show_model()
