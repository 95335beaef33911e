"""Pictures of the shell on the demo world, with a real runtime.

screenshots.py FILE.png takes the one in the README. With a folder, it takes every view.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from PySide6.QtCore import QEventLoop, QTimer
from PySide6.QtWidgets import QApplication

from quietwork_proto import control_pb2 as pb
from quietwork_shell import theme
from quietwork_shell.application import Application


def wait(ms):
    QTimer.singleShot(ms, (loop := QEventLoop()).quit)
    loop.exec()


def until(condition):
    for _ in range(600):
        wait(100)
        if condition():
            return
    raise TimeoutError


def take_every_view(qt, window, prefix):
    for scheme in ("LIGHT", "DARK"):
        theme.apply(qt, getattr(theme, scheme))
        for position in range(len(window.views) + 1):
            window.inbox.tabs.setCurrentIndex(position // len(window.views))
            window.show_view(position % len(window.views))
            wait(400)
            window.grab().save(f"{prefix}-{scheme.lower()}-{position}.png")


def main(target, scratch):
    os.environ["QUIETWORK_HOME"] = str(scratch / "home")
    subprocess.run([sys.executable, "-m", "quietwork", "demo", scratch / "world"], check=True)
    application = Application(qt := QApplication([]))
    theme.apply(qt, theme.LIGHT)
    window = application.open(scratch / "world")
    table = window.inbox.candidates.table
    until(lambda: window.connection.is_open)
    window.connection.call("RunOnce", pb.RunOnceRequest())
    until(lambda: len(table.rows.items) == 10 and window.status.text() == "All quiet")
    table.selectRow(next(n for n, c in enumerate(table.rows.items) if "Edda" in c.summary))
    if target.suffix == ".png":
        window.resize(1060, 600)
        wait(400)
        until(lambda: window.status.text() == "All quiet")
        window.grab().save(str(target))
    else:
        window.search.query.setText("who steers wagons?")
        take_every_view(qt, window, target / "full")
        window.schedules.open_form(None)
        window.schedules.form.kind.setCurrentIndex(1)
        window.schedules.form.when.setText("0 9 * * MON")
        wait(400)
        window.schedules.form.grab().save(str(target / "form.png"))
        (scratch / "empty").mkdir()
        config = '[categories.external_imports]\nsources = [{ folder = "~/Inbox" }]'
        (scratch / "empty/quietwork.toml").write_text(config)
        empty = application.open(scratch / "empty")
        until(lambda: empty.inbox.question_text.text() and empty.status.text() == "All quiet")
        take_every_view(qt, empty, target / "empty")
    application.shut_down()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(Path(sys.argv[1]), Path(folder))
