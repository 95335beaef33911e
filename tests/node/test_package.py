"""The Node package against the real runtime. The cases are in the .test.js files."""

import json
import os
import shutil
import subprocess
from pathlib import Path

import pytest

from support.folders import REPOSITORY
from support.manual import PAGES, blocks
from support.node import PROGRAM, installed_beside
from support.schedulers import AWKWARD, crontab


@pytest.mark.parametrize(
    "cases", ["runtime.test.js", "steps.test.js", "long_work.test.js", "background.test.js"]
)
def test_the_packages_cases_pass(tmp_path, forked_quietwork, cases):
    script = installed_beside(Path(__file__).with_name(cases), tmp_path)
    for name in ("support", "importer", "background_host"):
        shutil.copy(Path(__file__).with_name(f"{name}.js"), tmp_path / f"{name}.mjs")
    variables = os.environ | {"QUIETWORK": json.dumps(forked_quietwork), "TMPDIR": str(tmp_path)}
    done = subprocess.run(["node", script], capture_output=True, text=True, env=variables)
    assert done.returncode == 0, done.stdout + done.stderr


def test_background_registers_and_removes_a_job(tmp_path, job_id):
    script = installed_beside(Path(__file__).with_name("background_job.js"), tmp_path)
    subprocess.run(["node", script, PROGRAM, job_id, AWKWARD], check=True, cwd=tmp_path)
    assert job_id not in crontab()


def test_the_manuals_background_example_runs(tmp_path, job_id, monkeypatch):
    code = blocks("js", PAGES[REPOSITORY / "docs/node.md"])[-1]
    (tmp_path / "app.js").write_text(code.replace("com.example.jotter", job_id))
    script = installed_beside(tmp_path / "app.js", tmp_path)
    monkeypatch.setenv("PATH", f"{PROGRAM.parent}{os.pathsep}{os.environ['PATH']}")
    subprocess.run(["node", script], check=True, cwd=tmp_path)
    (launch,) = Path(os.environ["XDG_STATE_HOME"]).glob("*/*/launch.sh")
    subprocess.run(["sh", launch], check=True)
    assert launch.with_name("output.log").read_text().endswith("idle\n")


def test_the_manuals_example_runs(tmp_path):
    first, *others, _ = blocks("js", PAGES[REPOSITORY / "docs/node.md"])
    code = first.replace(closing := "await runtime.close();", "".join(others) + closing)
    (tmp_path / "app.js").write_text(code)
    script = installed_beside(tmp_path / "app.js", tmp_path)
    variables = os.environ | {"PATH": f"{PROGRAM.parent}{os.pathsep}{os.environ['PATH']}"}
    printed = subprocess.check_output(["node", script], text=True, env=variables, cwd=tmp_path)
    assert "completed 2" in printed
    assert "deleted\n" in printed
