# main.py
import asyncio
import sys
from pathlib import Path

from PySide6.QtCore import QStandardPaths, Qt
from PySide6.QtWidgets import QApplication, QMessageBox
from quietwork import AlreadyOpen, Background, StorageError, TaskRunner

from background_box import BackgroundBox
from storage import Notebook
from tasks import add_tasks
from window import Window

QApplication.setApplicationName("Jotter")
folder = Path(QStandardPaths.writableLocation(QStandardPaths.StandardLocation.AppLocalDataLocation))
notebook = Notebook(folder)
runner = TaskRunner(folder / "runs.db")
tasks = add_tasks(runner, notebook)
if "--background" in sys.argv:
    asyncio.run(runner.run_until_idle())
    sys.exit()

script = [] if getattr(sys, "frozen", False) else [Path(__file__).absolute()]
background = Background("com.example.jotter", [sys.executable, *script, "--background"])
app = QApplication(sys.argv)
try:
    with runner.in_thread() as portal:
        window = Window(notebook, runner, portal, *tasks)
        window.layout().addWidget(BackgroundBox(background), 5, 0, 1, 4)
        window.show()
        # At a logout, Windows may end the process before `exec` returns.
        app.aboutToQuit.connect(lambda: portal.call(runner.shutdown_and_wait))
        app.exec()
except (AlreadyOpen, StorageError, OSError) as error:
    QMessageBox(text=str(error), textFormat=Qt.TextFormat.PlainText).exec()
    sys.exit(1)
