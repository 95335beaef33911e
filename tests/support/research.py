"""A git repository to run experiments on, and a scripted model that runs them."""

import json
import subprocess

from support.folders import write

MEASURE = """import os, runpy
assert "TEST_KEY" not in os.environ
print("loss:", runpy.run_path("model.py")["LOSS"])
"""


def git(folder, *arguments):
    command = ["git", "-c", "user.name=Test", "-c", "user.email=test@example.org", *arguments]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True).stdout


def make_lab(folder):
    write(folder, {"model.py": "LOSS = 5\n", "measure.py": MEASURE})
    for arguments in ("init",), ("add", "."), ("commit", "-m", "Start"):
        git(folder, *arguments)
    return folder


def follow_the_phases(model, edits):
    """Script the model to make the edits that `edits()` lists, and then to advance each phase."""

    def script(request):
        names = [tool["function"]["name"] for tool in request["tools"]]
        made = json.dumps(request["messages"]).count('"write_file"')
        if "write_file" in names and made < len(edits()):
            return "write_file", dict(zip(("path", "text"), edits()[made], strict=True))
        arguments = {
            "propose_experiment": {"idea": "Tune it"},
            "commit_experiment": {"message": "Tune"},
        }
        return names[-1], arguments.get(names[-1], {})

    model.script = script
