import subprocess
import sys

from support.folders import EXAMPLES


def test_the_embedding_example_prints_what_it_did(tmp_path):
    command = [sys.executable, EXAMPLES / "embed.py"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert done.stdout.splitlines() == [
        "indexing ['Keep.md', 'Moat.md']",
        "export: Keep.md completed on attempt 2: {'words': 120}",
        "3 tasks, healthy: True",
    ]
