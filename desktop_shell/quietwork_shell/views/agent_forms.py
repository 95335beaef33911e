"""The Agent view's dialogs, for a model profile, the budget and a new source."""

from collections.abc import Callable, Sequence

from PySide6.QtCore import QRegularExpression
from PySide6.QtGui import QRegularExpressionValidator
from PySide6.QtWidgets import QComboBox, QFileDialog, QFormLayout, QLineEdit, QWidget

from quietwork_proto import control_pb2 as pb
from quietwork_shell import formatting
from quietwork_shell.connection import Connection
from quietwork_shell.views.form import Form
from quietwork_shell.widgets import accessible, button, label, row

_PROVIDERS = {"ollama": "Ollama", "openai": "OpenAI, or a server like it", "anthropic": "Anthropic"}
_LIMITS = ("tokens_per_day", "calls_per_day", "tokens_per_run", "calls_per_run")


class ModelForm(Form):
    def __init__(
        self,
        parent: QWidget,
        connection: Connection,
        profiles: Sequence[pb.ModelProfile],
        name: str,
        on_reply: Callable[[pb.ModelProfile], None],
    ) -> None:
        super().__init__(parent, connection, "Model", on_reply=on_reply)
        self._profiles = {profile.name: profile for profile in profiles}
        self.name, self.provider = QComboBox(editable=True), QComboBox()
        self.name.addItems(list(self._profiles))
        self.name.setCompleter(None)  # type: ignore[arg-type]
        self.provider.addItems(list(_PROVIDERS.values()))
        self.model = QLineEdit(placeholderText="llama3.2")
        self.address = QLineEdit(placeholderText="The provider's own")
        self.variable = QLineEdit(placeholderText="Such as OPENAI_API_KEY. Never the key itself.")
        fields = QFormLayout(verticalSpacing=10)
        fields.addRow("Name", self.name)
        fields.addRow("Provider", self.provider)
        fields.addRow("Model", self.model)
        fields.addRow("Address", self.address)
        fields.addRow("Key's variable", self.variable)
        note = "All your workspaces share it. You are asked before any text is sent to it."
        self.arrange(fields, label(note, "muted"), None)
        self.name.setCurrentText(name or ("" if profiles else "local"))
        self.name.currentTextChanged.connect(self._fill)
        self._fill(name)

    def request(self) -> tuple[str, pb.ModelProfile]:
        return "SaveModel", pb.ModelProfile(
            name=self.name.currentText().strip(),
            provider=list(_PROVIDERS)[self.provider.currentIndex()],
            model=self.model.text(),
            base_url=self.address.text(),
            api_key_env=self.variable.text(),
        )

    def _fill(self, name: str) -> None:
        if profile := self._profiles.get(name):
            self.provider.setCurrentText(_PROVIDERS[profile.provider])
            self.model.setText(profile.model)
            self.address.setText(profile.base_url)
            self.variable.setText(profile.api_key_env)


class BudgetForm(Form):
    def __init__(self, parent: QWidget, connection: Connection) -> None:
        super().__init__(parent, connection, "Budget")
        self.limits = {
            name: QLineEdit(str(getattr(connection.health.budget, name))) for name in _LIMITS
        }
        self._before = {name: field.text() for name, field in self.limits.items()}
        fields = QFormLayout(verticalSpacing=10)
        for name, field in self.limits.items():
            field.setValidator(QRegularExpressionValidator(QRegularExpression("[0-9]{0,13}"), self))
            fields.addRow(formatting.humanize(name), field)
        note = "Each of your workspaces has this much. Past it, the agent works without a model."
        self.arrange(fields, label(note, "muted"), None)

    def request(self) -> tuple[str, pb.SetBudgetRequest]:
        typed = {name: field.text() for name, field in self.limits.items()}
        changed = {name: int(n or 0) for name, n in typed.items() if n != self._before[name]}
        return "SetBudget", pb.SetBudgetRequest(**changed)


class SourceForm(Form):
    def __init__(self, parent: QWidget, connection: Connection, category: str) -> None:
        super().__init__(parent, connection, "Add a source", "Add")
        self._category = category
        self.source = accessible("Feed or folder", QLineEdit())
        self.source.setPlaceholderText("https://example.org/atom.xml, or ~/Inbox")
        self.arrange(
            row(self.source, button("Choose a folder…", self._browse), grow=self.source),
            label("A feed or a folder. You are asked in the inbox before it is read.", "muted"),
            None,
        )

    def request(self) -> tuple[str, pb.AddSourceRequest]:
        request, text = pb.AddSourceRequest(category=self._category), self.source.text()
        setattr(request, "feed" if "://" in text else "folder", text)
        return "AddSource", request

    def _browse(self) -> None:
        if folder := QFileDialog.getExistingDirectory(self, "A folder to import from"):
            self.source.setText(folder)
