"""The tutorial's app, offscreen, on a clock that moves only when it is told to."""

import json
import os
import shutil
import subprocess
import sys
import threading
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path

import pytest

from quietwork import Background, TaskRunner
from quietwork.testing import ManualClock
from support.commands import QUIETWORK
from support.folders import EXAMPLES, write
from support.skips import skip_missing

try:
    from PySide6.QtCore import Qt
except ImportError as error:
    skip_missing(f"a system library for Qt ({error})")

APP = EXAMPLES / "jotter"
PAGES = {f"pages/page-00{n}.txt": f"<b>Tide</b> & {n}, café" for n in (1, 2, 3)}

# main.py as it is, with a folder of the test's and a user who types and quits at once.
TYPE_AND_QUIT = """
import runpy, sys
from PySide6.QtCore import QCoreApplication, QStandardPaths, QTimer
import window

def act(shown):
    shown.editor.setPlainText("Last words")
    shown.close()

class Window(window.Window):
    def showEvent(self, event):
        QTimer.singleShot(0, lambda: act(self))

window.Window = Window
QStandardPaths.writableLocation = lambda _: f"{sys.argv[1]}/{QCoreApplication.applicationName()}"
runpy.run_path("main.py", run_name="__main__")
"""


@pytest.fixture
def launch(root, qtbot, monkeypatch):
    monkeypatch.syspath_prepend(APP)
    storage, tasks, window = map(import_module, ["storage", "tasks", "window"])
    clock = ManualClock("2026-01-05T08:00:00Z", patience="1h")

    @contextmanager
    def launch():
        pages, runner = storage.Notebook(root), TaskRunner(root / "runs.db", clock=clock)
        added = tasks.add_tasks(runner, pages)
        with runner.in_thread() as portal:
            qtbot.addWidget(shown := window.Window(pages, runner, portal, *added))
            shown.show()
            yield shown, lambda duration: portal.call(clock.advance, duration)

    yield launch
    for path in APP.glob("*.py"):
        sys.modules.pop(path.stem, None)


@pytest.fixture
def until(qtbot):
    return lambda condition: qtbot.waitUntil(lambda: bool(condition()), timeout=60_000)


def files(folder):
    return {path.name: path.read_text("utf-8") for path in folder.glob("*")}


def runs(window, task):
    return window.portal.call(window.runner.runs.list, task=task)


def test_typing_is_saved_once_it_pauses(launch, root, qtbot, until):
    with launch() as (window, advance):
        window.new.click()
        qtbot.keyClicks(window.editor, "ab")
        qtbot.keyClick(window.editor, Qt.Key.Key_Backspace)
        advance("499ms")
        until(lambda: window.status.text().startswith("Saving…"))
        assert files(root / "pages") == {}
        advance("1ms")
        until(lambda: window.status.text().startswith("Saved."))
        assert files(root / "pages") == {"page-001.txt": "Welcome", "page-002.txt": "a"}


def test_a_failed_save_is_shown_and_made_good_by_the_next(launch, root, until):
    with launch() as (window, advance):
        (obstacle := root / "pages").touch()
        window.editor.setPlainText("Kept")
        advance("500ms")
        until(lambda: window.status.text().startswith("save: ExecutionFailed"))
        obstacle.unlink()
        window.new.click()
        advance("500ms")
        until(lambda: window.status.text().startswith("Saved."))
        assert files(root / "pages") == {"page-001.txt": "Kept", "page-002.txt": ""}


def test_the_backup_is_hourly_whenever_the_app_is_reopened(launch, root):
    with launch() as (window, advance):
        advance("40m")
    with launch() as (window, advance):
        window.editor.setPlainText("Later")
        advance("19m")
        assert [run.state for run in runs(window, "backup")] == ["completed"]
        advance("1m")
        assert [run.state for run in runs(window, "backup")] == ["completed"] * 2
    assert {"page-001": "Later"} in map(json.loads, files(root / "backups").values())


def test_an_export_moves_the_bar_on_qts_thread(launch, root, until):
    write(root, PAGES)
    with launch() as (window, advance):
        threads = set()
        window.bar.valueChanged.connect(
            lambda _: threads.add(threading.current_thread()), Qt.ConnectionType.DirectConnection
        )
        window.export.click()
        window.export.click()
        for done in range(3):
            until(lambda done=done: (window.bar.value(), window.bar.maximum()) == (done, 3))
            assert (window.export.isEnabled(), window.cancel.isEnabled()) == (False, True)
            advance("1s")
        until(lambda: window.outcome.text() == f"Exported to {root / 'export'}")
        assert len(runs(window, "export")) == 1
    assert threads == {threading.main_thread()}
    assert "&lt;b&gt;Tide&lt;/b&gt; &amp; 3, café" in files(root / "export")["page-003.html"]


def test_cancel_stops_the_export(launch, root, until):
    write(root, PAGES)
    with launch() as (window, advance):
        window.export.click()
        advance("1s")
        until(window.cancel.isEnabled)
        window.cancel.click()
        until(lambda: window.outcome.text() == "Export cancelled.")
        advance("10s")
        assert (window.export.isEnabled(), window.cancel.isEnabled()) == (True, False)
    assert list(files(root / "export")) == ["page-001.html"]


def test_a_failed_export_says_why(launch, root, until):
    (root / "export").touch()
    with launch() as (window, advance):
        window.export.click()
        advance("1s")
        until(lambda: window.outcome.text().startswith("Export failed"))
        assert "FileExistsError" in window.outcome.text()
        assert window.export.isEnabled()


def test_an_export_that_a_quit_cut_off_goes_on_where_it_stopped(launch, root, until):
    write(root, PAGES)
    with launch() as (window, advance):
        window.export.click()
        advance("1s")
    (root / "export/page-001.html").unlink()
    with launch() as (window, advance):
        until(lambda: window.cancel.isEnabled() and window.bar.value() == 1)
        advance("2s")
        until(lambda: window.outcome.text().startswith("Exported"))
    assert sorted(files(root / "export")) == ["page-002.html", "page-003.html"]


@pytest.mark.parametrize(("button", "left"), [("keep", ["a.txt"]), ("delete", [])])
def test_an_import_adds_pages_and_asks_about_the_originals(launch, root, until, button, left):
    originals = write(root / "originals", {"a.txt": "Tide"})
    with launch() as (window, advance):
        bar = window.import_bar
        window.portal.call(bar.importing.enqueue, originals)
        advance("1s")
        until(bar.keep.isVisible)
        getattr(bar, button).click()
        until(lambda: bar.label.text() == "Import completed.")
        window.names.setCurrentRow(1)
        assert window.editor.toPlainText() == "Tide"
    assert list(files(originals)) == left


def test_an_import_survives_a_pause_an_update_and_a_question_with_no_step_run_twice(tmp_path):
    app = shutil.copytree(APP, tmp_path / "app")
    data = write(tmp_path / "data", {f"originals/{name}.txt": name for name in "abcd"})
    store = data / "Jotter/runs.db"

    def execute(*words):
        done = subprocess.run(words, cwd=app, capture_output=True, text=True, timeout=60)
        assert done.returncode == 0, done.stderr
        return done.stdout.splitlines()

    def use_jotter(scene):
        return execute(sys.executable, Path(__file__).with_name("jotter_user.py"), data, scene)

    assert use_jotter("start_and_pause") == ["list originals", "copy a", "copy b"]
    shutil.copy(app / "update/importing.py", app)
    assert use_jotter("resume") == ["copy c", "copy d", "record"]

    unanswered = shutil.copytree(data, tmp_path / "unanswered")
    (answered,) = execute(sys.executable, "answer.py", store, "delete")
    assert use_jotter("finish") == [f"delete {name}" for name in "abcd"]
    assert sorted(files(data / "Jotter/pages").values()) == list("abcd")

    shutil.rmtree(data)
    unanswered.rename(data)
    run_id = answered.split()[-1]
    execute(*QUIETWORK, "runs", "send", "--store", store, run_id, "delete_originals", "true")
    assert use_jotter("finish") == [f"delete {name}" for name in "abcd"]


def test_what_is_typed_just_before_quitting_is_saved(root):
    subprocess.run([sys.executable, "-c", TYPE_AND_QUIT, root], cwd=APP, check=True)
    assert files(root / "Jotter/pages") == {"page-001.txt": "Last words"}


def test_the_box_registers_a_launch_that_backs_up_with_no_display(launch, job_id, root, qtbot):
    with TaskRunner(root / "Jotter/runs.db").in_thread():
        background = Background(job_id, [sys.executable, APP / "main.py", "--background"])
    qtbot.addWidget(box := import_module("background_box").BackgroundBox(background))
    assert not box.isChecked()
    box.click()
    bare = {"HOME": os.environ["HOME"], "XDG_DATA_HOME": str(root), "LANG": "C.UTF-8"}
    subprocess.run(background.status().command, env=bare, check=True)
    assert len(files(root / "Jotter/backups")) == 1
    box.click()
    assert not background.status().enabled
