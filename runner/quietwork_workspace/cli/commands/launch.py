"""The `open` and `mcp` commands, which replace this process with the shell or the MCP server."""

import os
import signal
import subprocess
import sys
from contextlib import suppress
from importlib.util import find_spec
from typing import NoReturn

import click

from quietwork import InvalidInput
from quietwork_server.cli.options import command, path_argument, workspace_path


@command("open")
@path_argument
def open_() -> None:
    """Open the desktop shell."""
    from quietwork_server.state_folder import existing_folder

    given = click.get_current_context().meta.get("workspace")
    folders = [] if given is None else [str(existing_folder(given))]
    _exec_module("quietwork_shell", folders, extra="desktop", needs="PySide6")


@command("mcp")
@path_argument
def mcp() -> None:
    """Serve the agent tools to an MCP client, over stdio."""
    from quietwork_server.state_folder import existing_folder

    root = existing_folder(workspace_path())
    _exec_module("quietwork_sidecar.tools.mcp_server", [str(root)], extra="mcp", needs="mcp")


def _exec_module(module: str, arguments: list[str], *, extra: str, needs: str) -> NoReturn:
    """Replace this process with `python -m module`, which the runtime must never import."""
    if find_spec(needs) is None:
        raise InvalidInput(f"this needs the `{extra}` extra: install quietwork[{extra}]")
    # Without -P, a file in the current folder could pose as a module.
    command = [sys.executable, "-P", "-m", module, *arguments]
    if sys.platform == "win32":
        from quietwork_proto import windows

        # Windows has no exec, so start a child that shares our streams and console and exits with
        # us.
        flags = 0 if windows.has_console() else windows.NO_WINDOW
        child = subprocess.Popen(
            command, stdin=sys.stdin, stdout=sys.stdout, stderr=sys.stderr, creationflags=flags
        )
        with suppress(OSError):  # The child has already exited.
            windows.kill_when_this_process_exits(child.pid)
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # The child receives Ctrl-C too.
        sys.exit(child.wait())
    os.execv(sys.executable, command)


COMMANDS = (open_, mcp)
