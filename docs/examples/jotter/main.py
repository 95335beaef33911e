# main.py
import sys
from pathlib import Path

from PySide6.QtCore import QStandardPaths, Qt
from PySide6.QtWidgets import QApplication, QMessageBox
from quietwork import AlreadyOpen, StorageError, TaskRunner

from storage import Notebook
from tasks import add_tasks
from window import Window

app = QApplication(sys.argv)
app.setApplicationName("Jotter")
folder = Path(QStandardPaths.writableLocation(QStandardPaths.StandardLocation.AppLocalDataLocation))
notebook = Notebook(folder)
runner = TaskRunner(folder / "runs.db")
tasks = add_tasks(runner, notebook)
try:
    with runner.in_thread() as portal:
        window = Window(notebook, runner, portal, *tasks)
        window.show()
        # At a logout, Windows may end the process before `exec` returns.
        app.aboutToQuit.connect(lambda: portal.call(runner.shutdown_and_wait))
        app.exec()
except (AlreadyOpen, StorageError, OSError) as error:
    QMessageBox(text=str(error), textFormat=Qt.TextFormat.PlainText).exec()
    sys.exit(1)
