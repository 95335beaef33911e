"""The shell's switch for working while closed, and its dialog for keys."""

import subprocess
import sys
from datetime import timedelta

import pytest

from quietwork import Background
from quietwork_proto.paths import state_dir
from support.commands import QUIETWORK, serving
from support.folders import write
from support.runtimes import NO_AGENT
from support.schedulers import crontab
from support.skips import skip_missing

try:
    import PySide6.QtWidgets  # noqa: F401
except ImportError as error:
    skip_missing(f"a system library for Qt ({error})")

from quietwork_shell.application import Application

# A task that is still working when the window opens.
APP = """
def setup(workspace):
    @workspace.runner.task("slow")
    async def slow(run):
        print("working", flush=True)
        await run.sleep("1h")
"""


@pytest.fixture
def shell(qapp, root):
    write(root, {"quietwork.toml": NO_AGENT})
    yield (application := Application(qapp))
    application.shut_down()


@pytest.fixture
def until(qtbot):
    return lambda condition: qtbot.waitUntil(lambda: bool(condition()), timeout=60_000)


@pytest.fixture
def job(job_id, root):
    """The workspace's job, as a copy of the app that has since moved would have registered it."""
    name = f"quietwork.workspace-{state_dir(root).name}"
    yield (job := Background(name, ["true", "serve", "--background"], every="2h"))
    job.disable()


def test_the_switch_follows_a_moved_app_removes_its_job_and_shows_errors(
    job, shell, root, until, monkeypatch
):
    job.enable()
    switch = shell.open(root).schedules.background
    until(switch.box.isEnabled)
    assert switch.box.isChecked()
    assert "Last run: not yet" in switch.note.text()
    program, *_, folder = job.status().command
    assert (program, folder) == (sys.executable, str(root))
    assert job.status().every == timedelta(hours=2)
    switch.box.click()
    until(switch.box.isEnabled)
    assert state_dir(root).name not in crontab()
    monkeypatch.setenv("FLATPAK_ID", "org.example.App")
    switch.box.click()
    until(switch.box.isEnabled)
    assert not switch.box.isChecked()
    assert switch.error_label.text().startswith("A Flatpak app cannot")


def test_opening_a_folder_takes_over_from_a_background_launch(shell, root, quietwork, until, job):
    write(root.parent, {"slow_app.py": APP})
    app, pipe = ["--app", "slow_app:setup"], subprocess.PIPE
    with serving("serve", *app, root, cwd=root.parent):
        run = quietwork.json("runs", "submit", "slow")
    command = [*QUIETWORK, "serve", "--background", *app, root]
    with subprocess.Popen(
        command, cwd=root.parent, stdout=pipe, stderr=subprocess.STDOUT
    ) as closed:
        try:
            assert b"working\n" in closed.stdout
            connection = (window := shell.open(root)).connection
            until(lambda: connection.is_open)
            assert (closed.wait(5), connection.pid != closed.pid) == (0, True)
        finally:
            closed.kill()
    assert quietwork.json("runs", "get", run["id"])["state"] == "queued"
    until((switch := window.schedules.background).box.isEnabled)
    assert not switch.box.isChecked()


def test_a_key_is_stored_listed_and_deleted(keychain, shell, root, until):
    (agent := shell.open(root).agent).keys.click()
    dialog = agent.keys_dialog
    until(dialog.store.isEnabled)
    dialog.key.setText("sk-very-secret")
    dialog.store.click()
    until(dialog.store.isEnabled)
    assert (dialog.names.item(0).text(), dialog.key.text()) == ("OPENAI_API_KEY", "")
    dialog.names.setCurrentRow(0)
    dialog.delete.click()
    until(dialog.store.isEnabled)
    assert (dialog.names.count(), dialog.error_label.text()) == (0, "")
    read = [sys.executable, "-m", "keyring", "get", "quietwork", "OPENAI_API_KEY"]
    assert subprocess.run(read, capture_output=True).stdout == b""
