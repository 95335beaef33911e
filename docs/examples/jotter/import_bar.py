# import_bar.py
from pathlib import Path

from PySide6 import QtWidgets
from PySide6.QtCore import Qt
from quietwork import Run, TaskRunner


class ImportBar(QtWidgets.QWidget):
    def __init__(self, runner: TaskRunner, importing, ask):
        super().__init__()
        self.runs, self.importing, self.ask = runner.runs, importing, ask
        self.start = QtWidgets.QPushButton("Import…")
        self.label = QtWidgets.QLabel(textFormat=Qt.TextFormat.PlainText, wordWrap=True)
        self.pause = QtWidgets.QPushButton("Pause", visible=False)
        self.delete = QtWidgets.QPushButton("Delete", visible=False)
        self.keep = QtWidgets.QPushButton("Keep", visible=False)
        row = QtWidgets.QHBoxLayout(self)
        row.setContentsMargins(0, 0, 0, 0)
        for widget in [self.start, self.label, self.pause, self.delete, self.keep]:
            row.addWidget(widget, stretch=int(widget is self.label))

        self.start.clicked.connect(self.start_import)
        self.pause.clicked.connect(self.toggle_pause)
        self.delete.clicked.connect(lambda: self.answer(True))
        self.keep.clicked.connect(lambda: self.answer(False))

    def start_import(self) -> None:
        if folder := QtWidgets.QFileDialog.getExistingDirectory(self):
            self.ask(self.importing.using(dedupe_key="one").enqueue, Path(folder))

    def toggle_pause(self) -> None:
        self.ask(self.runs.resume if self.run.paused else self.runs.pause, self.run.id)

    def answer(self, delete: bool) -> None:
        self.ask(self.runs.send, self.run.id, "delete_originals", delete)

    def show_run(self, run: Run) -> None:
        self.run, is_asking = run, "delete_originals" in run.awaiting_messages
        self.start.setEnabled(run.finished)
        self.pause.setText("Resume" if run.paused else "Pause")
        self.pause.setVisible(not run.finished and (run.paused or not is_asking))
        self.delete.setVisible(is_asking)
        self.keep.setVisible(is_asking)
        if is_asking:
            self.label.setText("Imported. Delete the originals?")
        elif run.progress and not (run.finished or run.error):
            self.label.setText(f"Imported {run.progress.done} of {run.progress.total}.")
        else:
            self.label.setText(f"Import {run.state}. {run.error or ''}".strip())
