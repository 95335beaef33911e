"""As much of the Electron tutorial as runs without Electron. The case is in jotter.test.js."""

import os
import shutil
import subprocess
from pathlib import Path

from support.folders import EXAMPLES
from support.node import PROGRAM, installed_beside

APP = EXAMPLES / "jotter-electron"


def test_the_background_work_runs_and_the_other_scripts_parse(tmp_path):
    script = installed_beside(Path(__file__).with_name("jotter.test.js"), tmp_path)
    for path in APP.glob("*js"):
        copy = shutil.copy(path, tmp_path / path.name.replace(".js", ".mjs"))
        subprocess.run(["node", "--check", copy], check=True)
    variables = os.environ | {"QUIETWORK": str(PROGRAM), "TMPDIR": str(tmp_path)}
    done = subprocess.run(["node", script], capture_output=True, text=True, env=variables)
    assert done.returncode == 0, done.stdout + done.stderr
