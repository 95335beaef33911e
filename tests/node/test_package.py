"""The Node package against the real runtime. The cases are in runtime.test.js."""

import os
import subprocess
from pathlib import Path

from support.folders import REPOSITORY
from support.manual import PAGES, blocks
from support.node import PROGRAM, installed_beside


def test_the_packages_cases_pass(tmp_path):
    script = installed_beside(Path(__file__).with_name("runtime.test.js"), tmp_path)
    variables = os.environ | {"QUIETWORK": str(PROGRAM), "TMPDIR": str(tmp_path)}
    done = subprocess.run(["node", script], capture_output=True, text=True, env=variables)
    assert done.returncode == 0, done.stdout + done.stderr


def test_the_manuals_example_runs(tmp_path):
    (code,) = blocks("js", PAGES[REPOSITORY / "docs/node.md"])
    (tmp_path / "app.js").write_text(code)
    script = installed_beside(tmp_path / "app.js", tmp_path)
    variables = os.environ | {"PATH": f"{PROGRAM.parent}{os.pathsep}{os.environ['PATH']}"}
    printed = subprocess.check_output(["node", script], text=True, env=variables, cwd=tmp_path)
    assert "completed 2" in printed
