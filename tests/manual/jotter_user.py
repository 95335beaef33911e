"""Runs Jotter's main.py with a scripted user: jotter_user.py FOLDER SCENE.

It prints each listing, write and deletion of a text file, as Python's audit events report them.
"""

import runpy
import sys
from functools import partial
from pathlib import Path

from PySide6 import QtWidgets
from PySide6.QtCore import QEventLoop, QStandardPaths

import quietwork
from quietwork.testing import ManualClock

FOLDER, SCENE = Path(sys.argv[1]), sys.argv[2]
CLOCK = ManualClock(patience="1h")


def until(condition):
    while not condition():
        QtWidgets.QApplication.processEvents(QEventLoop.ProcessEventsFlag.WaitForMoreEvents)


def start_and_pause(bar, advance):
    bar.start.click()
    advance("1500ms")
    until(lambda: bar.label.text() == "Imported 1 of 4.")
    bar.pause.click()  # In the middle of the second file.
    advance("1m")
    until(lambda: bar.run.state == "queued" and bar.label.text() == "Imported 2 of 4.")


def resume(bar, advance):
    advance("1m")
    until(lambda: bar.pause.text() == "Resume")
    assert bar.label.text() == "Imported 2 of 4."
    bar.pause.click()
    advance("2s")
    until(lambda: bar.delete.isVisible() and bar.run.state == "waiting")


def finish(bar, advance):
    until(lambda: bar.label.text() == "Import completed.")


class Application(QtWidgets.QApplication):
    def exec(self):
        (window,) = (each for each in self.topLevelWidgets() if each.isVisible())
        globals()[SCENE](window.import_bar, partial(window.portal.call, CLOCK.advance))


def report(event, arguments):
    if event == "pathlib.Path.glob" and arguments[0] == FOLDER / "originals":
        print("list originals")
    elif event == "os.remove" and str(arguments[0]).endswith(".txt"):
        print("delete", Path(arguments[0]).stem)
    elif event == "os.rename" and (path := Path(arguments[1])).suffix == ".txt":
        print("record" if path.parent.name == "imports" else f"copy {path.name.split('-')[0]}")


sys.addaudithook(report)
sys.path.insert(0, str(Path.cwd()))
quietwork.TaskRunner = partial(quietwork.TaskRunner, clock=CLOCK)
QtWidgets.QApplication = Application
QtWidgets.QFileDialog.getExistingDirectory = lambda _: str(FOLDER / "originals")
QStandardPaths.writableLocation = lambda _: str(FOLDER / "Jotter")
runpy.run_path("main.py", run_name="__main__")
