"""The script that a scheduler runs. It launches the app quietly, if the app is still there."""

import json
import os
import shlex
import subprocess
from collections.abc import Sequence
from pathlib import Path

LAST_RUN, OUTPUT = "last-run", "output.log"

# A scheduled launch has none of the app's environment. Without these it could look for its store in
# another place, or fail to read its own paths. No other variable is kept, as any may be a secret.
_KEPT = (
    *("PATH", "PYTHONPATH", "LANG", "LC_ALL", "LC_CTYPE", "TZ", "QUIETWORK_HOME"),
    *("XDG_CONFIG_HOME", "XDG_DATA_HOME", "XDG_STATE_HOME", "XDG_CACHE_HOME", "XDG_RUNTIME_DIR"),
    "ELECTRON_RUN_AS_NODE",  # For the Node package's `runAsNode`.
)


def shell_script(command: Sequence[str], directory: Path, folder: Path) -> bytes:
    variables = _variables()
    if runtime := variables.get("XDG_RUNTIME_DIR"):  # The keychain is reached through this.
        variables["DBUS_SESSION_BUS_ADDRESS"] = f"unix:path={runtime}/bus"
    workdir, program, last_run, output = (
        shlex.quote(str(path))
        for path in (directory, command[0], folder / LAST_RUN, folder / OUTPUT)
    )
    lines = [
        f"cd {workdir} 2>/dev/null && [ -x {program} ] || exit 0",
        f"exec </dev/null >{output} 2>&1",
        f"date >{last_run}",
        "nice=$(command -v nice)",
        *(f"export {name}={shlex.quote(value)}" for name, value in variables.items()),
        f'"$nice" -n 10 {shlex.join(command)}',
        "exit 0",
    ]
    return os.fsencode("\n".join(lines) + "\n")


def windows_script(command: Sequence[str], directory: Path, folder: Path) -> bytes:
    """JScript, because its host can start a console program with no window."""
    # `Run` expands variables, once. So the command stays text only if it comes from one.
    variables = _variables() | {"QUIETWORK_COMMAND": subprocess.list2cmdline(command)}
    workdir, program, last_run = (
        json.dumps(str(path)) for path in (directory, command[0], folder / LAST_RUN)
    )
    lines = [
        'var files = new ActiveXObject("Scripting.FileSystemObject");',
        'var shell = new ActiveXObject("WScript.Shell");',
        f"if (files.FolderExists({workdir}) && files.FileExists({program})) {{",
        f"  var stamp = files.CreateTextFile({last_run}, true);",
        "  stamp.WriteLine(new Date().getTime());",
        "  stamp.Close();",
        '  var variables = shell.Environment("Process");',
        *(f'  variables("{name}") = {json.dumps(value)};' for name, value in variables.items()),
        f"  shell.CurrentDirectory = {workdir};",
        '  shell.Run("%QUIETWORK_COMMAND%", 0, true);',
        "}",
    ]
    return ("\r\n".join(lines) + "\r\n").encode()


def _variables() -> dict[str, str]:
    kept = {name: os.environ[name] for name in _KEPT if name in os.environ}
    return kept | {"QUIETWORK_BACKGROUND": "1"}
