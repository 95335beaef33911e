"""`background enable`, `background disable` and `background status`."""

import contextlib
import sys
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from quietwork import InvalidInput
from quietwork_server.cli.notes_plugin import load_notes_plugin
from quietwork_server.cli.options import command, workspace_path

if TYPE_CHECKING:
    from quietwork import Background

id_option = click.option("--id", "app_id", help="An app's own name, in place of the workspace.")


@click.group()
def background() -> None:
    """Keep working while the app is closed, through the system's scheduler."""


def _job_for(app_id: str | None, program: Sequence[str], **options: Any) -> "Background":
    from quietwork import Background
    from quietwork_proto.paths import state_dir

    # Only `enable` uses the command.
    name = app_id or f"quietwork.workspace-{state_dir(workspace_path()).name}"
    return Background(name, program or [sys.executable], **options)


def _workspace_command(app: str | None, no_notes: bool) -> list[str]:
    from quietwork_server.state_folder import existing_folder

    if app and no_notes:
        raise InvalidInput("--app needs notes.")
    module = [] if getattr(sys, "frozen", False) else ["-P", "-m", "quietwork"]
    options = ["--app", app] if app else ["--no-notes"] * (no_notes or not load_notes_plugin())
    root = existing_folder(workspace_path())
    return [sys.executable, *module, "serve", "--background", *options, "--", str(root)]


def _show(job: "Background") -> None:
    from quietwork.extension import format_duration, to_ms
    from quietwork_server.cli.printing import output

    status = job.status()
    fields: dict[str, Any] = asdict(status) | {"output": status.output and str(status.output)}
    fields["last_run_ms"] = to_ms(fields.pop("last_run"))
    fields["every"] = format_duration(status.every)
    if not status.enabled:
        fields |= {"command": [], "command_exists": False}
        output.emit(fields, lambda _: output.say("Nothing runs while the app is closed."))
        return
    missing = "" if status.command_exists else " (missing: run `background enable` again)"
    rows = [
        ("Enabled", f"through {status.scheduler}, every {fields['every']}"),
        ("Command", " ".join(status.command) + missing),
        ("Last run", output.moment(fields["last_run_ms"]) if status.last_run else "not yet"),
        ("Output", fields["output"]),
    ]
    output.emit(fields, lambda _: output.details(rows))


@command("enable", background)
@id_option
@click.option("--every", default="15m", metavar="DURATION", help="How often. Default: 15m.")
@click.option("--app", metavar="MODULE:FUNCTION", help="As for `serve`.")
@click.option("--no-notes", is_flag=True, help="As for `serve`.")
@click.argument("program", nargs=-1, metavar="[-- COMMAND…]")
def enable(
    app_id: str | None, every: str, app: str | None, no_notes: bool, program: Sequence[str]
) -> None:
    """Open the workspace at intervals. With --id, run the command instead."""
    if bool(app_id) != bool(program):
        raise InvalidInput("--id and a command go together.")
    job = _job_for(app_id, program or _workspace_command(app, no_notes), every=every)
    # Only the app's own code depends on the current folder, which may not last.
    with contextlib.chdir("." if app_id or app else Path(workspace_path()).expanduser()):
        job.enable()
    _show(job)


@command("disable", background)
@id_option
def disable(app_id: str | None) -> None:
    """Remove the job from the system's scheduler."""
    (job := _job_for(app_id, ())).disable()
    _show(job)


@command("status", background)
@id_option
def status(app_id: str | None) -> None:
    """Show whether it is enabled, and when it last ran."""
    _show(_job_for(app_id, ()))


COMMANDS = (background,)
