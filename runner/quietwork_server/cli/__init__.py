"""The `quietwork` command. Each subcommand is a client of Control, and loads only what it needs."""

import gc
import os
import sys

import click

from quietwork.extension import VERSION
from quietwork_server.cli.commands import health, runs, schedules, serve
from quietwork_server.cli.options import Group, check_store_option, store_option, workspace_option


@click.group(cls=Group, context_settings={"help_option_names": ["-h", "--help"]})
@workspace_option(hidden=False)
@store_option(hidden=False)
@click.version_option(VERSION, message="%(version)s")
def cli() -> None:
    """Keep a folder of Markdown notes indexed, and run background work on it."""
    check_store_option(click.get_current_context())


for module in (serve, health, runs, schedules):
    for command in module.COMMANDS:
        cli.add_command(command)


def main() -> None:
    # gRPC's core writes to stderr by itself, and a forked child has no use for its threads.
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")
    os.environ.setdefault("GRPC_ENABLE_FORK_SUPPORT", "0")
    # Windows would give a pipe or a file its ANSI code page, which lacks most letters.
    encoding = "utf-8" if sys.platform == "win32" and not os.getenv("PYTHONIOENCODING") else None
    for stream in (sys.stdout, sys.stderr):
        if reconfigure := getattr(stream, "reconfigure", None):
            reconfigure(encoding=encoding, errors="backslashreplace")
    gc.set_threshold(50_000)  # Imports and parsing make many objects, and next to no cycles.
    # On Windows, click would expand `*`, `~` and `$NAME` even in quotes, and so in JSON and cron.
    cli(prog_name="quietwork", windows_expand_args=False)
