import subprocess

from support.folders import EXAMPLES
from support.node import PROGRAM, installed_beside


def test_the_node_example_runs_a_task_of_its_own(root, tmp_path):
    command = ["node", installed_beside(EXAMPLES / "node-host/host.js", tmp_path), root, PROGRAM]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert printed == "export: Keep.md completed on attempt 2: 120 words\nhealthy: true\n"
