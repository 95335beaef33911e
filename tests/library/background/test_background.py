"""`Background`: the real crontab, the launch scripts, and the other schedulers' definitions."""

import json
import os
import plistlib
import shutil
import subprocess
import sys
from datetime import datetime
from itertools import pairwise
from pathlib import Path
from xml.etree import ElementTree

import pytest

from quietwork import Background, InvalidInput, QuietworkError
from quietwork.background import launchd, scripts, systemd, task_scheduler
from quietwork.background.job import Job
from support.schedulers import AWKWARD, crontab
from support.skips import WINE, skip_missing, windows_only

REPORT = """
import json, os, sys
seen = [sys.argv[2:], os.getcwd(), dict(os.environ), os.nice(0) if hasattr(os, "nice") else None]
json.dump(seen, open(sys.argv[1], "w"))
"""


def lines_of(name):
    return [line for line in crontab().splitlines() if name in line]


def launch(name):
    """Run the job's command as cron would, and return all that cron would mail to the user."""
    command = lines_of(name)[1].removeprefix("@reboot ").replace("\\%", "%")
    done = subprocess.run(["/bin/sh", "-c", command], env={}, capture_output=True)
    return done.stdout + done.stderr


def test_enable_can_be_repeated_and_disable_leaves_only_other_jobs(job_id, tmp_path):
    ours, other = (Background(name, [sys.executable]) for name in (job_id, f"{job_id}.other"))
    try:
        other.enable()
        theirs = lines_of(job_id)
        assert not ours.status().enabled
        for _ in range(2):
            ours.enable()
        status = ours.status()
        assert (status.enabled, status.scheduler, status.last_run) == (True, "cron", None)
        assert len(lines_of(job_id)) == 4
        for _ in range(2):
            ours.disable()
        assert (lines_of(job_id), ours.status().enabled) == (theirs, False)
    finally:
        other.disable()
    assert (lines_of(job_id), [*Path(os.environ["XDG_STATE_HOME"]).iterdir()]) == ([], [])


def test_a_launch_has_its_arguments_and_folder_at_low_priority_and_no_secret(
    job_id, tmp_path, monkeypatch
):
    (folder := tmp_path / AWKWARD).mkdir()
    monkeypatch.chdir(folder)
    monkeypatch.setenv("OPENAI_API_KEY", "sk-secret")
    command = [
        sys.executable,
        "-c",
        REPORT + "print('noise')",
        tmp_path / "seen",
        AWKWARD,
        "",
        "a\nb",
    ]
    (background := Background(job_id, command)).enable()
    assert launch(job_id) == b""
    arguments, directory, variables, niceness = json.loads((tmp_path / "seen").read_text())
    assert (arguments, directory, niceness > os.nice(0)) == (command[4:], str(folder), True)
    assert variables["XDG_STATE_HOME"] == os.environ["XDG_STATE_HOME"]
    assert "sk-secret" not in json.dumps(variables)
    status = background.status()
    assert (status.last_run is not None, status.output.read_text()) == (True, "noise\n")


def test_an_app_that_is_gone_fails_silently_and_one_that_has_moved_is_followed(job_id, tmp_path):
    (old := tmp_path / "old").write_text('#!/bin/sh\necho "$0"; exit 1\n')
    old.chmod(0o700)
    Background(job_id, [old]).enable()
    background = Background(job_id, [new := old.rename(tmp_path / "new")])
    status = background.status()
    assert (launch(job_id), status.command, status.command_exists) == (b"", (str(old),), False)
    background.enable()
    assert (launch(job_id), background.status().output.read_text()) == (b"", f"{new}\n")
    shutil.rmtree(os.environ["XDG_STATE_HOME"])
    assert (launch(job_id), background.status().enabled) == (b"", False)


def test_an_appimage_is_registered_by_its_lasting_path(job_id, tmp_path, monkeypatch):
    monkeypatch.setenv("APPDIR", str(Path(sys.executable).parent))
    monkeypatch.setenv("APPIMAGE", image := str(tmp_path / "Jotter.AppImage"))
    (background := Background(job_id, [sys.executable, "--background"])).enable()
    assert background.status().command == (image, "--background")


def test_without_a_scheduler_enable_says_so_and_leaves_nothing(job_id, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("PATH", str(tmp_path))
        with pytest.raises(QuietworkError, match="no cron"):
            Background(job_id, [sys.executable]).enable()
    assert not Path(os.environ["XDG_STATE_HOME"]).exists()


@pytest.mark.parametrize(
    ("arguments", "every", "named"),
    [
        (("../jotter", ["sh"]), "15m", "id"),
        (("jotter", "python -m jotter"), "15m", "command"),
        (("jotter", []), "15m", "command"),
        (("jotter", ["sh"]), "7m", "every"),
        (("jotter", ["sh"]), "30s", "every"),
    ],
)
def test_bad_arguments_are_refused(arguments, every, named):
    with pytest.raises(InvalidInput, match=f"^{named}: "):
        Background(*arguments, every=every)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux has systemd")
@pytest.mark.parametrize(("minutes", "apart"), [(1, 60), (15, 900), (360, 21600), (1440, 86400)])
def test_systemd_accepts_the_units_and_fires_at_the_interval(tmp_path, minutes, apart):
    if not shutil.which("systemd-analyze"):
        skip_missing("systemd")
    units = systemd.units_for(Job("com.example.jotter", tmp_path / AWKWARD / "launch.sh", minutes))
    for name, text in units.items():
        (tmp_path / name).write_text(text)

    def analyze(*arguments):
        environment = os.environ | {"TZ": "UTC", "LC_ALL": "C"}
        command = ["systemd-analyze", *arguments]
        done = subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, text=True
        )
        assert (done.returncode, done.stderr) == (0, "")
        return done.stdout

    analyze("verify", "--recursive-errors=no", *(f"./{name}" for name in units))
    calendar = "".join(units.values()).partition("OnCalendar=")[2].partition("\n")[0]
    lines = analyze("calendar", "--iterations=3", calendar).splitlines()
    times = [
        datetime.fromisoformat(line.split(": ")[1][4:23]).timestamp()
        for line in lines
        if line.endswith("UTC")
    ]
    assert [later - earlier for earlier, later in pairwise(times)] == [apart] * 2


@pytest.mark.parametrize(("minutes", "times"), [(15, 4), (360, 4), (1440, 1)])
def test_the_launchd_agent_has_calendar_times_and_runs_at_login(tmp_path, minutes, times):
    job = Job("com.example.jotter", tmp_path / "a & <b> %", minutes)
    agent = plistlib.loads(launchd.plist_for(job))
    assert (agent["ProgramArguments"], agent["RunAtLoad"]) == (["/bin/sh", str(job.script)], True)
    keys = {"Minute"} if minutes < 60 else {"Hour", "Minute"}
    assert [set(time) for time in agent["StartCalendarInterval"]] == [keys] * times


def test_the_windows_task_runs_on_battery_and_its_path_stays_text(monkeypatch):
    monkeypatch.setenv("LOCALAPPDATA", "C:\\Users\\%OS% & Ω")
    job = Job("com.example.jotter", Path("C:\\Users\\%OS% & Ω\\a & b\\launch.js"), 15)
    task = ElementTree.fromstring(task_scheduler.xml_for(job).encode("utf-16"))
    values = {element.tag.rpartition("}")[2]: element.text for element in task.iter()}
    assert values["Arguments"].endswith('"%LOCALAPPDATA%\\a & b\\launch.js"')
    names = ("Interval", "DisallowStartIfOnBatteries", "StartWhenAvailable", "ExecutionTimeLimit")
    assert [values[name] for name in names] == ["PT15M", "false", "true", "PT0S"]


@windows_only("wscript")
@pytest.mark.skipif(WINE, reason="Wine's wscript has no //E, and cannot set a variable")
def test_the_windows_script_launches_the_command_as_text(tmp_path):
    (folder := tmp_path / "it's %OS% & Заметки").mkdir()
    (folder / "report.py").write_text(REPORT)
    command = [sys.executable, str(folder / "report.py"), str(folder / "seen"), '%OS% "Ω" &']
    (script := tmp_path / "launch.js").write_bytes(scripts.windows_script(command, folder, folder))
    subprocess.run(["wscript", "//B", "//Nologo", "//E:JScript", script], check=True)
    assert json.loads((folder / "seen").read_text())[:2] == [command[3:], str(folder)]
    assert (folder / scripts.LAST_RUN).exists()
