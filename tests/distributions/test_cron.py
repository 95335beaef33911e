"""Installed apps, which the real cron daemon launches while they are closed.

Each app has two schedules that are due soon after `--enable`. `tidy` finishes at once. `backup` has
four steps, and in the background the third never ends. `--open` prints how both runs ended.
"""

import json
import os
import shutil
import subprocess
import time
from contextlib import suppress
from pathlib import Path

import psutil
import pytest

from distributions.conftest import NODE, run
from quietwork import Background
from support.process_checks import assert_gone, assert_low_priority
from support.schedulers import crontab
from support.skips import skip_missing


def is_cron_running():
    names = (p.info for p in psutil.process_iter(["name", "status"]))
    return any(p["name"] in ("cron", "crond") and p["status"] != "zombie" for p in names)


@pytest.fixture
def cron_daemon():
    """The system's daemon. It is stopped afterwards only if it was started here."""
    if is_cron_running():
        yield
        return
    if os.geteuid() != 0 or not (program := shutil.which("cron") or shutil.which("/usr/sbin/cron")):
        skip_missing("a running cron daemon")
    with subprocess.Popen([program, "-f"], env={"PATH": os.defpath}) as daemon:
        yield
        daemon.terminate()


class App:
    def __init__(self, name, interpreter, script, folder):
        self.name, self.folder = name, folder
        self._command = interpreter, shutil.copy(Path(__file__).with_name(script), folder)
        self.job = Background(name, self._command)

    def run(self, mode):
        # Enough for `crontab`, and neither Python nor Node.
        (tools := self.folder / "tools").mkdir(exist_ok=True)
        for name in ("crontab", "env"):
            with suppress(FileExistsError):
                (tools / name).symlink_to(shutil.which(name))
        return run(*self._command, mode, self.name, cwd=self.folder, PATH=str(tools))

    def log(self):
        path = self.folder / "steps.log"
        return [line.split() for line in path.read_text().splitlines()] if path.exists() else []

    def steps(self, mode):
        return sorted(what for by, what, _ in self.log() if by == mode)

    def background_processes(self):
        found = []
        for pid in {int(pid) for by, _, pid in self.log() if by == "--background"}:
            with suppress(psutil.NoSuchProcess):
                if (process := psutil.Process(pid)).cwd() == str(self.folder):
                    found.append(process)
        return found


@pytest.fixture
def apps(job_id, environment, sources, node_app):
    environment.install(sources["quietwork-runner", "wheel"])
    apps = [
        App(job_id, environment.python, "closed_app.py", environment.folder),
        App(f"{job_id}-node", NODE, "closed_app.js", node_app),
    ]
    yield apps
    for app in apps:
        app.job.disable()
        for process in app.background_processes():
            process.kill()


def wait_for(condition, seconds):
    deadline = time.monotonic() + seconds
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.1)


def test_cron_runs_the_schedules_of_closed_apps_and_opening_takes_a_run_over(apps, cron_daemon):
    for app in apps:
        app.run("--enable")
        assert app.job.status().scheduler == "cron"
        assert app.log() == []
    # The first launch may come before the schedules are due.
    wait_for(lambda: all(len(app.log()) == 4 for app in apps), seconds=200)

    for app in apps:
        assert app.steps("--background") == ["0", "1", "2", "tidy"]
        (background,) = app.background_processes()
        assert_low_priority(background)
        processes = [background, *background.children()]
        tidy, backup = map(json.loads, app.run("--open").splitlines())
        assert tidy == ["tidy", "completed", 1, 0, True]
        assert backup == ["backup", "completed", 1, 0, True]
        assert app.steps("--open") == ["2", "3"]
        assert_gone(processes)
        assert app.steps("--background") == ["0", "1", "2", "tidy"]
        # The next minute's launch may have replaced the output, or be about to.
        assert app.job.status().output.read_text() in ("handed_over\n", "app_open\n", "idle\n", "")

    for app in apps:
        app.run("--disable")
        assert f"quietwork:{app.name}\n" not in crontab()
