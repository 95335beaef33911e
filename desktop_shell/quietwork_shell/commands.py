"""Running a `quietwork` command, for what is the user's to change and not the runtime's."""

import json
import os
import subprocess
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from quietwork_process.launcher import QUIETWORK
from quietwork_proto.windows import NO_WINDOW


class CommandFailed(Exception):
    """The message is written for the user."""


def run_command(root: Path, words: Sequence[str], stdin: str, options: Sequence[str]) -> Any:
    """Block until the command ends, and return its JSON."""
    try:
        done = subprocess.run(
            [*QUIETWORK, f"--workspace={root}", *words[:2], *options, "--json", "--", *words[2:]],
            input=stdin.encode(errors="replace"),
            capture_output=True,
            env=os.environ | {"PYTHONIOENCODING": "utf-8"},
            creationflags=NO_WINDOW,
        )
    except OSError as error:
        raise CommandFailed(f"Quietwork cannot be started: {error.strerror}.") from None
    if done.returncode == 0:
        return json.loads(done.stdout)
    output = done.stderr.decode(errors="replace").strip()
    is_ours = output.startswith("quietwork: ")
    reason = output.removeprefix("quietwork: ") if is_ours else output.rpartition("\n")[2]
    raise CommandFailed(reason[:1].upper() + reason[1:] or f"It failed: status {done.returncode}.")
