import subprocess
from pathlib import Path

from support.folders import EXAMPLES
from support.node import PROGRAM, installed_beside


def test_the_node_example_runs_a_task_of_its_own(root, tmp_path):
    command = ["node", installed_beside(EXAMPLES / "node-host/host.js", tmp_path), root, PROGRAM]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert printed == "export: Keep.md completed on attempt 2: 120 words\nhealthy: true\n"


def test_the_electron_window_sends_requests_and_shows_changes(tmp_path):
    script = installed_beside(Path(__file__).with_name("electron_window.js"), tmp_path)
    subprocess.run(["node", script], cwd=EXAMPLES / "jotter-electron", check=True)
