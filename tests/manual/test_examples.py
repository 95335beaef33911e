import shutil
import subprocess
import sys
from pathlib import Path

from support.folders import EXAMPLES, write
from support.needs import lacking
from support.runtimes import NO_AGENT


def test_the_node_host_launches_streams_submits_and_shuts_down(root):
    if not (shutil.which("node") and (EXAMPLES / "node-host/node_modules").is_dir()):
        lacking("Node")
    program = Path(sys.executable).with_name("quietwork")
    command = [
        "node",
        EXAMPLES / "node-host/host.js",
        write(root, {"quietwork.toml": NO_AGENT}),
        program,
    ]
    assert subprocess.run(
        command, capture_output=True, text=True, check=True
    ).stdout.splitlines() == [
        "healthy: true",
        "events accepted: 1",
        'history_collapse: completed {"removed":0}',
        "runtime exited: 0",
    ]
