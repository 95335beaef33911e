# window.py
from PySide6 import QtWidgets
from PySide6.QtCore import QSignalBlocker, Qt, Slot
from quietwork import Health, QuietworkError, Run, TaskRunner

from bridge import Bridge
from import_bar import ImportBar
from storage import Notebook


class Window(QtWidgets.QWidget):
    def __init__(self, notebook: Notebook, runner: TaskRunner, portal, save, exporting, importing):
        super().__init__(windowTitle="Jotter")
        self.notebook, self.runner, self.portal = notebook, runner, portal
        self.save, self.exporting = save, exporting
        self.page = self.export_id = ""

        self.names = QtWidgets.QListWidget(maximumWidth=140)
        self.editor = QtWidgets.QPlainTextEdit()
        self.new = QtWidgets.QPushButton("New page")
        self.export = QtWidgets.QPushButton("Export")
        self.bar = QtWidgets.QProgressBar()
        self.cancel = QtWidgets.QPushButton("Cancel", enabled=False)
        # Errors can quote the user's text, which a label would otherwise take for HTML.
        self.outcome = QtWidgets.QLabel(textFormat=Qt.TextFormat.PlainText, wordWrap=True)
        self.status = QtWidgets.QLabel(textFormat=Qt.TextFormat.PlainText, wordWrap=True)
        self.import_bar = ImportBar(runner, importing, self.ask)
        grid = QtWidgets.QGridLayout(self)
        grid.addWidget(self.names, 0, 0)
        grid.addWidget(self.editor, 0, 1, 1, 3)
        for column, widget in enumerate([self.new, self.export, self.bar, self.cancel]):
            grid.addWidget(widget, 1, column)
        grid.addWidget(self.import_bar, 2, 0, 1, 4)
        grid.addWidget(self.outcome, 3, 0, 1, 4)
        grid.addWidget(self.status, 4, 0, 1, 4)
        self.resize(640, 360)

        self.names.currentTextChanged.connect(self.open_page)
        self.editor.textChanged.connect(self.edit_page)
        self.new.clicked.connect(self.add_page)
        self.export.clicked.connect(self.start_export)
        self.cancel.clicked.connect(self.cancel_export)
        self.names.addItems(list(notebook.pages))
        self.names.setCurrentRow(0)

        self.bridge = Bridge(self)
        self.bridge.run_changed.connect(self.show_run, Qt.ConnectionType.QueuedConnection)
        self.bridge.health_changed.connect(self.show_health, Qt.ConnectionType.QueuedConnection)
        portal.call(self.bridge.start, runner)

    def open_page(self, name: str) -> None:
        self.page = name
        with QSignalBlocker(self.editor):
            self.editor.setPlainText(self.notebook.pages[name])
        self.editor.setFocus()

    def edit_page(self) -> None:
        self.notebook.pages[self.page] = self.editor.toPlainText()
        self.save.try_send(self.page)

    def add_page(self) -> None:
        self.notebook.pages[name := self.notebook.unused_name()] = ""
        self.save.try_send(name)
        self.names.addItem(name)
        self.names.setCurrentRow(self.names.count() - 1)

    def start_export(self) -> None:
        self.ask(self.exporting.using(dedupe_key="all").enqueue, list(self.notebook.pages))

    def cancel_export(self) -> None:
        self.ask(self.runner.runs.cancel, self.export_id)

    def ask(self, function, *arguments) -> None:
        try:
            self.portal.call(function, *arguments)
        except QuietworkError as error:  # A full disk, say.
            self.outcome.setText(str(error))

    @Slot(object)
    def show_run(self, run: Run) -> None:
        if run.task == "import":
            self.names.addItems(self.notebook.load_new())
            self.import_bar.show_run(run)
        if run.task != "export":
            return
        self.export_id = run.id
        self.export.setEnabled(run.finished)
        self.cancel.setEnabled(not run.finished)
        if run.progress and not run.finished:
            self.bar.setMaximum(run.progress.total)
            self.bar.setValue(run.progress.done)
        else:
            self.bar.reset()
        if run.state == "completed":
            self.outcome.setText(f"Exported to {run.result}")
        elif run.state in ("failed", "timed_out"):
            self.outcome.setText(f"Export failed: {run.error}")
        else:
            self.outcome.setText(f"Export {run.state}.")

    @Slot(object)
    def show_health(self, health: Health) -> None:
        trouble = [f"{task.name}: {task.error}" for task in health.tasks if task.error]
        trouble += [f"{warning.message} {warning.next_step}" for warning in health.warnings]
        text = "Saved." if health.task("save").status == "idle" else "Saving…"
        if due := health.task("backup").next_run:
            text += f" Next backup at {due.astimezone():%H:%M}."
        self.status.setText("\n".join(trouble) or text)
