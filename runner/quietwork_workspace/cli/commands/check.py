"""The `check` command. It opens no runtime, so it takes no lock and stores nothing."""

import gc
import json
import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING

import click

from quietwork import InvalidInput, NotFound
from quietwork_server.cli.options import (
    FAILED,
    command,
    escape_controls,
    path_argument,
    wants_json,
    workspace_path,
)

if TYPE_CHECKING:
    from quietwork_workspace.notes.check import Fault

# How a GitHub workflow command escapes its message, and the values of its properties.
_MESSAGE_ESCAPES = str.maketrans({"%": "%25", "\r": "%0D", "\n": "%0A"})
_PROPERTY_ESCAPES = _MESSAGE_ESCAPES | str.maketrans({":": "%3A", ",": "%2C"})


@command("check")
@path_argument
@click.option(
    "--format",
    "style",
    type=click.Choice(["text", "github"]),
    default="text",
    help="`github` prints annotations for GitHub Actions.",
)
def check(style: str) -> None:
    """Report broken links, conflicts and bad front matter. Exit 1 if there are any."""
    if wants_json() and style != "text":
        raise InvalidInput(f"choose either --json or --format {style}.")
    root = Path(workspace_path()).expanduser()
    if not root.is_dir():
        raise NotFound(f"{root} is not a folder. Name the folder that holds the notes.")
    gc.disable()  # Nearly all that is allocated is kept to the end.
    try:
        faults = _faults_in(root.resolve())
    finally:
        gc.enable()
    if wants_json():
        click.echo(json.dumps([fault._asdict() for fault in faults], indent=2))
    elif faults:
        # Editors and GitHub look for a file from the current folder, not from the workspace.
        here = Path.cwd()
        folder = root.relative_to(here) if root.is_relative_to(here) else root
        prefix = "" if folder == Path() else f"{folder.as_posix()}/"
        describe = _as_annotation if style == "github" else _as_line
        click.echo("\n".join(describe(prefix + fault.page, fault) for fault in faults))
    sys.exit(FAILED if faults else 0)


def _faults_in(root: Path) -> "list[Fault]":
    from quietwork_workspace.notes.check import check_folder

    if not os.path.lexists(root / "quietwork.toml"):  # Saves importing pydantic.
        return check_folder(root)
    from quietwork_workspace.config.workspace import load_workspace_config

    config = load_workspace_config(root, categories=None)
    return check_folder(root, config.dialect, config.ignore)


def _as_line(path: str, fault: "Fault") -> str:
    return escape_controls(f"{path}:{fault.line or 1}: {fault.message}").replace("\n", "\\n")


def _as_annotation(path: str, fault: "Fault") -> str:
    place = f"file={path.translate(_PROPERTY_ESCAPES)},line={fault.line or 1},title={fault.kind}"
    return escape_controls(f"::error {place}::{fault.message.translate(_MESSAGE_ESCAPES)}")


COMMANDS = (check,)
