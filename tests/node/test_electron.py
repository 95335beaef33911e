"""As much of the Electron tutorial as runs without Electron. The case is in jotter.test.js."""

import os
import shutil
import subprocess
from pathlib import Path

from support.folders import EXAMPLES, write
from support.node import PROGRAM, installed_beside
from support.skips import symlink

APP = EXAMPLES / "jotter-electron"


def test_the_background_work_runs_and_the_other_scripts_parse(tmp_path):
    script = installed_beside(Path(__file__).with_name("jotter.test.js"), tmp_path)
    for path in APP.glob("*js"):
        copy = shutil.copy(path, tmp_path / path.name.replace(".js", ".mjs"))
        subprocess.run(["node", "--check", copy], check=True)
    variables = os.environ | {"QUIETWORK": str(PROGRAM), "TMPDIR": str(tmp_path)}
    done = subprocess.run(["node", script], capture_output=True, text=True, env=variables)
    assert done.returncode == 0, done.stdout + done.stderr


def test_a_logout_on_windows_saves_what_was_just_typed(tmp_path):
    stand_in = Path(installed_beside(Path(__file__).with_name("electron_stand_in.js"), tmp_path))
    module = '{"type": "module", "main": "index.js"}'
    electron = {"package.json": module, "index.js": stand_in.read_bytes()}
    write(app := Path(shutil.copytree(APP, tmp_path / "app")), {"package.json": module})
    write(app / "node_modules/electron", electron)
    (app / "runtime").mkdir()
    symlink(app / "runtime/quietwork", PROGRAM)
    command = ["node", "main.js", "query-session-end", "session-end"]
    done = subprocess.run(command, cwd=app, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert (app / "notes/jotter.txt").read_text() == "Last words"
